"""Which results exist and whose they are, so that nothing is lost, repeated or left stale."""

import os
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
            if os.path.exists(path) and not (self._overwrite or self._made_from(path, record)):
                raise InputError(f"{path}: already exists; pass --overwrite, or choose another output folder")

    def _made_from(self, path: Path, record: Record) -> bool:
        """Whether this frame, with these settings, is what an earlier run was making that file from."""
        earlier = self._report.latest(record["job"], record.get("part", 0)) or {}
        unchanged = earlier.get("digest", record["digest"]) == record["digest"]
        return unchanged and self._report.owns(record["job"], path.name)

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
