"""`camsim restore`."""

import os
import re
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from camsim.choices import DASH
from camsim.commands.common import Layout, Output, given, naming, progress_bar, say
from camsim.errors import UsageError
from camsim.host import together
from solvers.batch.options import PIPED, Options

if TYPE_CHECKING:
    from solvers.batch.run import Batch


def restore(
    inputs: list[str],
    /,
    *,
    output: Output,
    camera: str | None = None,
    distance: float | None = None,
    options: Annotated[Options | None, Parameter(name="*")] = None,
    layout: Layout | None = None,
) -> int:
    """Restore raw frames to sharp, full-resolution colour and IR.

    Run it again to resume. Under `torchrun -m camsim`, the processes share the frames.

    Args:
        inputs: files, folders or glob patterns: headerless dumps, pictures, arrays, FITS, SER, DNG and camera raws.
            Or a stream of headerless frames: - for standard input, or a named pipe.
        output: the folder for the results, and for report.jsonl; or - for standard output, or a named pipe.
        camera: a camera file or preset; optional if the files or --pixel-format give the tile.
        distance: of the subject in metres, for a camera file with optics.defocus_rate.
    """
    inputs = ["-" if name == DASH else name for name in inputs]
    output = Path("-") if str(output) == DASH else output
    piped = options is not None and options.format in PIPED
    # Nothing but pictures may reach standard output, whatever a user's own solver prints.
    diverted = redirect_stdout(sys.stderr) if piped else nullcontext()
    with together(), diverted, _on_interrupt(_quit) if piped else nullcontext():
        from camsim.model.camera import Camera
        from solvers.batch.run import Batch

        known = None if camera is None else Camera.load(camera)
        if distance is not None:
            if known is None:
                raise UsageError("--distance changes a camera's blur; pass --camera too")
            with naming(camera):
                known = known.at_distance(distance)
        return _run(Batch(inputs, output, known, options, **given(layout)))


@contextmanager
def _on_interrupt(action: Callable[[], None], *others: str) -> Iterator[None]:
    """The first Ctrl-C, or signal named in `others`, calls `action`. KeyboardInterrupt comes when the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    # One that is ignored, as under nohup, stays so.
    further = [getattr(signal, name) for name in others if hasattr(signal, name)]
    numbers = [signal.SIGINT, *(number for number in further if signal.getsignal(number) != signal.SIG_IGN)]

    def restore_handlers() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def handle(*_: object) -> None:
        restore_handlers()
        action()

    before = {number: signal.getsignal(number) for number in numbers}
    for number in numbers:
        signal.signal(number, handle)
    try:
        yield
    finally:
        interrupted = signal.getsignal(signal.SIGINT) is not handle
        restore_handlers()
    if interrupted:
        raise KeyboardInterrupt


def _quit() -> None:
    """Exit at once: a pipe has no file to finish, and a write to it may block for ever."""
    os.write(2, b"camsim: interrupted\n")
    os._exit(130)


def _run(batch: "Batch") -> int:
    """Restore the batch, and tell the user how it goes. Returns the exit status."""
    output, options, piped = batch.folder, batch.options, batch.options.format in PIPED
    if batch.ignored:
        passed = f"Folders, and files of unknown suffix, are passed over: {len(batch.ignored)}"
        say(f"{passed}, such as {batch.ignored[0]}; name any that you want restored", error=True)
    counts: Counter[str] = Counter()
    causes: Counter[str] = Counter()
    told = set()
    videos: dict[str, None] = {}  # in order, each once
    if output.suffix.lower() in (".mp4", ".png", ".jpg", ".tiff") and not output.exists():
        say(f"{output}: is made as a folder, for files of --format {options.format}", error=True)
    # A signal is how a recording ends, so its video is then completed.
    ended = _on_interrupt(batch._end_stream, "SIGTERM", "SIGHUP")
    recording = ended if batch._stream is not None and not piped else nullcontext()
    # One mistake can fail every file, so print each error at most this many times to keep other messages visible.
    most_alike = 3
    with recording, progress_bar("Restoring", len(batch) or None) as update:
        batch._follow(update, lambda advice: say(advice, error=True))
        for record in batch:
            counts[record["status"]] += 1
            if record["status"] == "failed":
                cause = re.sub(r"[\d.]+", "", record["error"].removeprefix(record["input"]))
                causes[cause] += 1
                if causes[cause] <= most_alike:
                    say(f"camsim: {record['error']}", error=True)
            elif record["status"] == "done":
                videos |= dict.fromkeys(record["outputs"] if options.format == "mp4" else ())
                chose = [f"auto chose {record['method']}"] if options.method == "auto" else []
                for note in (*chose, *record["notes"]):
                    # Once is enough here, whatever its figures; the report has them all.
                    if (kind := re.sub(r"(?<![\w.])[\d.]+(?![\w.])", "", note)) not in told:
                        told.add(kind)
                        say(f"{record['input']}: {note}", error=note not in chose)
    if untold := sum(max(count - most_alike, 0) for count in causes.values()):
        say(f"camsim: {untold} more failed in the same way{'' if piped else '; the report names each'}", error=True)
    if options.format == "mp4" and 1 < counts["done"] <= len(videos) and len(batch) > 2:
        say("Frames make one video only if their files' names differ in nothing but numbers", error=True)
    for name in videos:
        say(f"Wrote {output / name}")
    if not piped:
        say(f"{counts['done']} restored, {counts['skipped']} already done, {counts['failed']} failed; see {output}")
    return 1 if counts["failed"] else 0
