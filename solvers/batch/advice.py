"""Say once what "fast" would take, if the best method will take long."""

from collections.abc import Callable

from camsim.errors import InputError
from solvers.batch.engine import Engine
from solvers.batch.intake import Task

# Seconds from which a batch by "auto" is told what "fast" would take.
_LONG = 60.0
# A frame that takes this long is timed well enough even though the solver was prepared during it.
_SLOW_FRAME = 10.0


class Advisor:
    """Watches a batch's first frames. With no `say`, it does nothing."""

    def __init__(self, engine: Engine, say: Callable[[str], None] | None) -> None:
        self._engine, self._say = engine, say

    @property
    def is_timing(self) -> bool:
        """While it is, frames must be solved alone and waited for, or their times would mean nothing."""
        return self._say is not None

    def watch(self, task: Task, solved: int, left: int) -> None:
        """`task` has just been solved, as the last of `solved` groups. `left` frames, itself among them, were to go."""
        ready, each, options = task.ready, task.record.get("seconds", 0.0), self._engine.options
        unsettled = solved <= self._engine.runs_to_settle and (options.compile or each < _SLOW_FRAME)
        if self._say is None or ready is None or unsettled:
            return
        say, self._say = self._say, None
        if options.method == "auto" and task.record["method"] == "unrolled" and each * left > _LONG:
            try:
                quick = self._engine.seconds_by("fast", ready)
            except (InputError, RuntimeError):  # it is only advice
                return
            say(
                f"{left} frames take about {_duration(each * left)} by the best method; "
                f"--method fast would take about {_duration(quick * left)}, at a little less quality"
            )


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:.1f} hours"
