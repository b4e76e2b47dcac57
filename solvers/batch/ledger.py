"""Which results exist and what they were made of, so that nothing is lost, repeated or left stale.

A result is known by its settings and by the digests of its frames, and never by its inputs' times or places. It may be
replaced unasked only by one of the same settings that holds all of its frames.
"""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from camsim.errors import InputError
from camsim.processes import process_share
from solvers.batch.report import Record, Report


@dataclass(frozen=True)
class Source:
    """What a picture is made of.

    Attributes:
        digests: of its frame, and then of the rest of its burst.
        former_keys: what earlier releases would have called its job.
    """

    digests: tuple[str, ...]
    former_keys: tuple[str, ...] = ()


class Ledger:
    """Guards one output folder for a run that reads `inputs`. `settings` are those that every record has."""

    def __init__(self, report: Report, inputs: list[Path], overwrite: bool, settings: Record) -> None:
        self._report, self._overwrite, self._settings = report, overwrite, settings
        self._taken = {_identity(path): "an input" for path in inputs}
        self._cleared: set[Path] = set()

    def finished(self, paths: list[Path], sources: Sequence[Source]) -> list[Record]:
        """An earlier run's records, if it made these very files of these very frames."""
        made = [] if self._overwrite else [self._report.made(path.name) for path in paths]
        if not made or any(each != made[0] for each in made) or len(made[0]) != len(sources):
            return []
        pairs = zip(made[0], sources, strict=True)
        same = all(self._is_in(r, s) and len(r.get("merged", [0])) == len(s.digests) for r, s in pairs)
        return made[0] if same else []

    def clear(self, paths: list[Path], sources: Sequence[Source]) -> None:
        """Refuse, unless nothing is lost when these files are made of these frames."""
        for path in paths:
            if not self._overwrite and path not in self._cleared and os.path.exists(path):
                earlier = self._report.made(path.name) or self._report.begun(path.name)
                if not earlier or not self._holds_all(earlier, sources):
                    cause = ", from other frames or settings" if earlier else ""
                    raise InputError(
                        f"{path}: already exists{cause}; pass --overwrite, or choose another output folder"
                    )
        self._cleared.update(path for path in paths if path.suffix == ".mp4")

    def _holds_all(self, earlier: list[Record], sources: Sequence[Source]) -> bool:
        """Whether each record's frames are among these, in the same order."""
        rest = iter(sources)
        return all(any(self._is_in(record, source) for source in rest) for record in earlier)

    def _is_in(self, earlier: Record, source: Source) -> bool:
        """Whether it has all of that record's frames, and this run its settings."""
        if "run" in earlier:
            needed = {earlier["digest"], *earlier.get("merged_digests", ())}
            return earlier["run"] == self._settings["run"] and needed <= set(source.digests)
        # Earlier releases knew a frame by its file's time and size. The second also kept a digest.
        alike = all(earlier.get(key) == self._settings[key] for key in ("options", "layout"))
        alike &= self._settings["method"] in ("auto", earlier.get("method"))
        return earlier["job"] in source.former_keys or (alike and earlier.get("digest") == source.digests[0])

    def claim(self, paths: list[Path], source: object, owner: str) -> None:
        """Refuse paths that would replace an input, or another result of this run."""
        for path in paths:
            if (other := self._taken.setdefault(_identity(path), owner)) != owner:
                raise InputError(f"{source}: its result {path} would replace {other}; choose another output folder")

    def begin(self, record: Record) -> None:
        """Noted first, so that files left by a kill are known to be this job's."""
        self._report.add({key: record[key] for key in ("job", "run", "digest", "outputs")} | {"status": "writing"})

    def clear_stale(self, paths: list[Path]) -> list[str]:
        """Remove what an earlier run wrote along with the files that have just been replaced. Returns notes."""
        names, main = {path.name for path in paths}, paths[0]
        earlier = self._report.writers.get(main.name, {})
        for name in set(earlier.get("outputs", ())) - names:
            path, records = main.with_name(Path(name).name), self._report.made(name) or self._report.begun(name)
            if _identity(path) not in self._taken and records and records[-1]["job"] == earlier["job"]:
                path.unlink(missing_ok=True)
        stray = main.with_name(f"{main.stem}_ir{main.suffix}")
        if stray.name not in names and _identity(stray) not in self._taken and os.path.exists(stray):
            return [f"{stray} is not from this run, and was left alone since camsim did not write it as it is"]
        return []


def _identity(path: Path) -> str:
    return os.path.realpath(path).casefold()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Refuse a folder into which another run is writing. The system frees a dead run's lock.

    Each process holds a lock on a file that names its run, so the processes of one `torchrun` can share the folder.
    """
    if os.name != "posix":
        yield
        return
    import fcntl

    def held(descriptor: int, wait: bool = False) -> bool:
        """Whether another holds it. If not, this now does, where the file system has locks."""
        with suppress(OSError):
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                return True
        return False

    rank, world = process_share()
    launch = " ".join(os.environ.get(key, "") for key in ("TORCHELASTIC_RUN_ID", "MASTER_ADDR", "MASTER_PORT"))
    run = f".lock-{(uuid.uuid5(uuid.NAMESPACE_OID, launch) if world > 1 else uuid.uuid4()).hex}"
    own = folder / f"{run}-{rank}"
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with ExitStack() as gate:  # so that of two runs that start together, one wins
                gate.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                held(descriptor, wait=True)
                for other in (path for path in folder.glob(".lock-*") if not path.name.startswith(run) or path == own):
                    with suppress(FileNotFoundError), other.open("r+b") as file:
                        if held(file.fileno()):
                            raise InputError(f"{folder}: another run is writing there; wait, or choose another folder")
                        other.unlink()
                held(stack.enter_context(own.open("wb")).fileno())
                stack.callback(own.unlink, missing_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot be used ({error.strerror}); choose another output folder") from None
        yield
