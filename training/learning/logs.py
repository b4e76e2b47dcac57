"""A run's metrics as CSV, and for TensorBoard."""

import csv
from pathlib import Path
from typing import Any, Self

from camsim.atomic import atomic
from camsim.errors import needs_extra
from training.learning.runs import group_share


class Log:
    """A context. Only the first process writes, and nothing is written without a folder.

    Args:
        history: the rows that a resumed run already has. TensorBoard forgets any that came after them.
    """

    def __init__(self, folder: str | Path | None, tensorboard: bool, history: list[dict[str, float]]) -> None:
        self._folder, self._board = None if folder is None or group_share()[0] else Path(folder), None
        if tensorboard and self._folder is not None:
            with needs_extra("tensorboard", "logging to TensorBoard"):
                from torch.utils.tensorboard import SummaryWriter
            self._board = SummaryWriter(str(self._folder), purge_step=int(history[-1]["step"]) + 1 if history else 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._board is not None:
            self._board.close()

    def add(self, history: list[dict[str, float]]) -> None:
        """The last row is the new one."""
        if self._folder is None:
            return
        with atomic(self._folder / "metrics.csv") as temporary, temporary.open("w", newline="") as file:
            table = csv.DictWriter(file, list(dict.fromkeys(key for row in history for key in row)))
            table.writeheader()
            table.writerows(history)
        if self._board is not None:
            for key in history[-1].keys() - {"step"}:
                self._board.add_scalar(key, history[-1][key], history[-1]["step"])
            self._board.flush()
