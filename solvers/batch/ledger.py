"""Which results exist and whose they are, so that nothing is lost, repeated or left stale."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from camsim.errors import InputError
from solvers.batch.report import Report

Record = dict[str, Any]


class Ledger:
    """Guards one output folder for a run that reads `inputs`."""

    def __init__(self, report: Report, inputs: list[Path], overwrite: bool) -> None:
        self._report, self._overwrite = report, overwrite
        self._taken = {_identity(path): "an input" for path in inputs}
        self._outgrown: set[str] = set()

    def finished(self, record: Record) -> Record | None:
        """An earlier run's record, if it restored this very frame and need not be repeated."""
        earlier = None if self._overwrite else self._report.finished(record["job"], record.get("part", 0))
        return earlier if earlier is not None and earlier.get("digest") == record["digest"] else None

    def claim(self, paths: list[Path], record: Record, owner: str) -> None:
        """Refuse paths that would replace an input, another result of this run, or unasked, of an earlier one."""
        for path in paths:
            if (other := self._taken.setdefault(_identity(path), owner)) != owner:
                raise InputError(
                    f"{record['input']}: its result {path} would replace {other}; choose another output folder"
                )
            if not (self._overwrite or self._is_replaceable(path, record)):
                raise self.already_exists(path)

    def would_lose(self, video: Path, record: Record) -> bool:
        """Whether making a video again would replace a whole one, of a frame that has since changed or broken."""
        whole = self._report.finished(record["job"], record["part"]) is not None
        return (
            whole
            and not self._overwrite
            and self._report.latest_digest(record) != record.get("digest")
            and video.exists()
        )

    def let_grow(self, video: Path, key_of_first: Callable[[int], str]) -> None:
        """Allow a video of just the sequence's first frames to be replaced, since nothing is then lost."""
        last = self._report.writers.get(video.name, {})
        if "part" in last and last["job"] == key_of_first(last["part"] + 1):
            self._outgrown.add(last["job"])

    def already_exists(self, path: Path) -> InputError:
        writer = self._report.writers.get(path.name)
        cause = ", from other frames or settings" if writer and self._report.owns(writer["job"], path.name) else ""
        return InputError(f"{path}: already exists{cause}; pass --overwrite, or choose another output folder")

    def _is_replaceable(self, path: Path, record: Record) -> bool:
        """Whether it is absent, or is what an earlier run made of this very frame, or is a video that lacks frames."""
        if not os.path.exists(path):
            return True
        writer = self._report.writers.get(path.name, {})
        if "part" in record:  # `would_lose` has looked at the frames
            partial = writer.get("gaps") or writer.get("job") in self._outgrown
            return self._report.owns(writer["job"] if partial else record["job"], path.name)
        return self._report.latest_digest(record) in (None, record["digest"]) and self._report.owns(
            record["job"], path.name
        )

    def begin(self, record: Record) -> None:
        """Noted first, so that files left by a kill are known to be this job's."""
        self._report.add({key: record[key] for key in ("job", "outputs")} | {"status": "writing"})

    def clear_stale(self, paths: list[Path]) -> list[str]:
        """Remove what an earlier run wrote along with the files that have just been replaced. Returns notes."""
        names, main = {path.name for path in paths}, paths[0]
        earlier = self._report.writers.get(main.name, {})
        for name in set(earlier.get("outputs", ())) - names:
            path = main.with_name(Path(name).name)
            if _identity(path) not in self._taken and self._report.owns(earlier["job"], name):
                path.unlink(missing_ok=True)
        stray = main.with_name(f"{main.stem}_ir{main.suffix}")
        if stray.name not in names and _identity(stray) not in self._taken and os.path.exists(stray):
            return [f"{stray} is not from this run, and was left alone since camsim did not write it as it is"]
        return []


def _identity(path: Path) -> str:
    return os.path.realpath(path).casefold()
