"""Solved frames to files or a pipe, and to records."""

from pathlib import Path
from types import TracebackType
from typing import Self

from camsim.errors import InputError
from camsim.io.pictures.video import ClosedPipeError, VideoPipe
from solvers.batch.engine import Finished
from solvers.batch.intake import Task
from solvers.batch.ledger import Ledger
from solvers.batch.options import Options, pictures_a_second
from solvers.batch.outputs import Videos, result_notes, turned_upright, write_outputs
from solvers.batch.products import settled
from solvers.batch.report import Record, Report


class Writer:
    """A context in which to `write` each task, and then to `finish`."""

    #: Whether `write` must get the frames in order, on one thread.
    in_order = True

    def __init__(self, options: Options) -> None:
        self.options = options

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        pass

    def write(self, task: Task) -> list[Record]:
        """The records that are now final."""
        raise NotImplementedError

    def finish(self) -> list[Record]:
        """Any records that are still held back."""
        return []

    def _result(self, task: Task) -> Finished:
        assert task.result is not None and task.ready is not None
        result = task.result()
        if not result.finite:
            raise InputError(f"{task.record['method']} gave values that are not numbers; check the camera and weights")
        task.record["outputs"] = [path.name for path in task.paths]
        task.record["notes"] += result_notes(result, settled(self.options, task.ready.frame.camera))
        return result


class PipeWriter(Writer):
    """Sends one picture of each frame into a pipe. It keeps no report."""

    def __init__(self, options: Options, target: Path) -> None:
        super().__init__(options)
        self._pipe = VideoPipe(target, options.format, pictures_a_second(options))

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._pipe.close()

    def write(self, task: Task) -> list[Record]:
        try:
            if task.ready is not None:
                picture = turned_upright(self._result(task).pictures[0], task.ready.frame.orientation)
                width, height = self._pipe.add(picture)
                # A reader of bare pictures must be told their size.
                if (height, width) != task.ready.frame.pixels.shape and self.options.format != "y4m":
                    task.record["notes"].append(f"its pictures are {width}x{height}")
                task.record["status"] = "done"
        except ClosedPipeError:
            raise
        except InputError as error:
            task.fail(error)
        return [task.record]


class FrameWriter(Writer):
    """Gives each frame its own files."""

    in_order = False

    def __init__(self, options: Options, ledger: Ledger, report: Report) -> None:
        super().__init__(options)
        self.ledger, self.report = ledger, report

    def write(self, task: Task) -> list[Record]:
        try:
            if task.ready is not None:
                result = self._result(task)
                self.ledger.begin(task.record)
                write_outputs(task.paths, result, task.ready, self.options.format)
                self._complete([task.record], task.paths)
        except InputError as error:
            task.fail(error)
        return self._filed([task.record])

    def _complete(self, records: list[Record], paths: list[Path]) -> None:
        records[0]["notes"] += self.ledger.clear_stale(paths)
        sizes = [path.stat().st_size for path in paths]
        for record in records:
            record |= {"status": "done", "bytes": sizes}

    def _filed(self, records: list[Record]) -> list[Record]:
        for record in records:
            if record["status"] != "skipped":
                self.report.add(record)
        return records


class VideoWriter(FrameWriter):
    """Gives each sequence a video."""

    in_order = True
    _open: tuple[Videos, list[Path], list[Record]] | None = None

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._open is not None:
            self._open[0].abandon()

    def write(self, task: Task) -> list[Record]:
        earlier = self.finish() if task.job.position == 0 else []
        try:
            if task.ready is not None:
                result = self._result(task)
                if self._open is None:
                    self.ledger.begin(task.record)
                    self._open = (Videos(task.paths, self.options), task.paths, [])
                task.record["notes"] += self._open[0].add(result, task.ready)
                self._open[2].append(task.record)
                return earlier
        except InputError as error:
            task.fail(error)
            task.record.pop("outputs", None)  # the video is the other frames'
        return earlier + self._filed([task.record])

    def finish(self) -> list[Record]:
        if self._open is None:
            return []
        (videos, paths, records), self._open = self._open, None
        if not records:
            videos.abandon()
            return []
        try:
            videos.close()
            self._complete(records, paths)
        except InputError as error:
            for record in records:
                record |= {"status": "failed", "error": str(error)}
        return self._filed(records)
