"""Exposure, white balance and noise that follow a sequence smoothly.

A frame's settings depend only on the raw frames up to it, never on which of them this run has restored. So a
resumed run, or each process of a distributed one, gives the same pictures as a single run.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from camsim.errors import InputError
from camsim.io.raw import CodedFrame
from solvers.batch.metering import DevelopSettings, FrameStatistics, SolveSettings, estimate_settings, meter
from solvers.batch.options import Options, fades
from solvers.linear.constants import Value

# Frames over which exposure and balance settle on a changed view, and over which they follow a change of light.
_SETTLING, _FOLLOWING = 160, 8
# Noise is measured on one frame in this many.
_KEY_FRAMES = 16
# Thresholds for a scene cut, as natural logarithms: the light jumps by 1.5 stops or its colour by a quarter, or the
# median local change of brightness exceeds half of the view's contrast plus a small floor.
_LIGHT_JUMP, _COLOUR_JUMP, _VIEW_CHANGE, _LEAST_CHANGE = 1.5 * math.log(2), 0.25, 0.5, 0.03
# This share of the typical brightness is added to all, so that noise about black is not taken for change.
_DARK = 0.02


@dataclass(frozen=True)
class _Link:
    """The position of the previous readable frame, and the log change of light in each band since; None at a cut."""

    before: int
    change: np.ndarray | None


class FrameSequence:
    """The settings for a run of frames, by position. A scene cut resets the smoothing.

    Args:
        load: reads a frame. It is called for those that are needed but were never passed to `see`.
        keys: each frame's `Job.key`, which depends on its name and not on its pixels. A stream has none.
        options: they choose the look.
    """

    def __init__(self, load: Callable[[int], CodedFrame], keys: list[str] | None, options: Options) -> None:
        self.load, self._keys, self._meter = load, keys, partial(meter, options=options)
        self._estimated = partial(estimate_settings, is_fading=fades(options))
        self._readings: dict[int, FrameStatistics | None] = {}
        self._links: dict[int, _Link] = {}
        self._estimates: dict[int, SolveSettings | None] = {}
        #: Of the frames' pixels, by position. Whoever has loaded a frame may add its digest, to save a second read.
        self.digests: dict[int, str | None] = {}
        # By key frame: the settings in use, and whether that frame's own estimate disagreed with them.
        self._held: dict[int, tuple[SolveSettings | None, bool]] = {}

    def see(self, position: int, frame: CodedFrame) -> None:
        """Meter a frame. This may run on any thread, and in any order."""
        self._readings[position] = self._meter(frame)

    def shot(self, position: int) -> list[int]:
        """The readable frames since the last cut, up to this one. Call this and `settings` from one thread."""
        shot = [position]
        while len(shot) < _SETTLING and (link := self._link(shot[-1])).change is not None:
            shot.append(link.before)
        return shot[::-1]

    def settings(self, position: int, frame: CodedFrame) -> tuple[DevelopSettings, SolveSettings]:
        shot = self.shot(position)
        solve_settings = self._solve_settings(shot, frame)
        develop_settings = self._develop_settings(shot, solve_settings)
        is_last = self._keys is not None and position + 1 == len(self._keys)
        self._forget_before(position + 1 if is_last else position - 2 * _SETTLING)
        return develop_settings, solve_settings

    def fingerprint(self, position: int, back: int) -> list[int]:
        """`back`, and a checksum of the `back` + 1 frames before this one. It shows if any of them changed."""
        before = range(max(position - back - 1, 0), position)
        keys = self._keys or []
        frames = [f"{keys[p]} {self._measured(self.digests, p, CodedFrame.digest)}" for p in before if keys]
        return [back, zlib.crc32(" ".join(frames).encode())]

    def _forget_before(self, first: int) -> None:
        for table in (self._readings, self._links, self._estimates, self.digests):
            for old in [position for position in list(table) if position < first]:
                del table[old]
        for old in sorted(self._held)[:-1]:
            if old < first // _KEY_FRAMES:
                del self._held[old]

    def _reading(self, position: int) -> FrameStatistics | None:
        return self._measured(self._readings, position, self._meter)

    def _estimate(self, position: int) -> SolveSettings | None:
        return self._measured(self._estimates, position, self._estimated)

    def _measured(
        self, table: dict[int, Value | None], position: int, measure: Callable[[CodedFrame], Value]
    ) -> Value | None:
        if position not in table:
            try:
                table[position] = measure(self.load(position))
            except InputError:  # the process that restores this frame reports the error
                table[position] = None
        return table[position]

    def _link(self, position: int) -> _Link:
        if position not in self._links:
            before = next((p for p in range(position - 1, -1, -1)[:_FOLLOWING] if self._reading(p)), -1)
            pair = (self._reading(before), self._reading(position)) if before >= 0 else (None, None)
            self._links[position] = _Link(before, _change(*pair))
        return self._links[position]

    def _develop_settings(self, shot: list[int], solve_settings: SolveSettings) -> DevelopSettings:
        """Follow global changes of light quickly, and all other changes of the metered levels slowly."""
        readings = [reading for position in shot if (reading := self._reading(position))]
        changes = [np.zeros(readings[0].view.shape[0]), *(self._link(position).change for position in shot[1:])]
        light = np.cumsum(np.array(changes), 0) @ readings[-1].following
        residuals = np.array([reading.levels for reading in readings]) - light

        def last(values: np.ndarray, count: int) -> np.ndarray:
            """The last `count` values. A shorter shot is padded at the start with its first frame."""
            return values[np.arange(len(values) - count, len(values)).clip(0)]

        # The interquartile mean ignores brief changes, and unlike a median, it never jumps.
        steady = np.sort(last(residuals, _SETTLING), 0)[_SETTLING // 4 : -_SETTLING // 4].mean(0)
        # Frames over which the picture fades to the infrared, or back.
        fading = 12
        night = last(np.array([reading.night for reading in readings]), fading).mean(0)
        return readings[-1].develop_settings(solve_settings, steady + last(light, _FOLLOWING).mean(0), night)

    def _solve_settings(self, shot: list[int], frame: CodedFrame) -> SolveSettings:
        position, key = shot[-1], shot[-1] // _KEY_FRAMES
        if position in (shot[0], key * _KEY_FRAMES):
            self._estimates[position] = self._estimated(frame)
        held = self._estimate(shot[0]) if shot[0] >= key * _KEY_FRAMES else self._held_at(key)
        return held if held is not None and held.kind == frame.kind else self._estimated(frame)

    def _held_at(self, key: int) -> SolveSettings | None:
        """The settings at a key frame. A change prepares the solver again, so a small one must show twice in a row."""
        for at in range(max((known for known in self._held if known <= key), default=-1) + 1, key + 1):
            (held, disagreed), now = self._held.get(at - 1, (None, False)), self._confirmed(at)
            if held is None or now is None:
                self._held[at] = (held or now, False)
            elif held.agrees(now):
                self._held[at] = (held, False)
            else:
                self._held[at] = (now, False) if disagreed or not held.agrees(now, loosely=True) else (held, True)
        return self._held[key][0]

    def _confirmed(self, key: int) -> SolveSettings | None:
        """A key frame's estimate. It has a lamp's leaks only if the one before agrees, since fading colour does not."""
        now = self._estimate(key * _KEY_FRAMES)
        if now is None or now.as_stated is None or not key:
            return now
        before = self._estimate((key - 1) * _KEY_FRAMES)
        return now if before is not None and before.has_leaks_of(now) else now.as_stated


def _change(before: FrameStatistics | None, after: FrameStatistics | None) -> np.ndarray | None:
    """The logarithm of the change of light in each band; None if the frames do not belong together."""
    if before is None or after is None or before.kind != after.kind:
        return None
    floor = _DARK * np.median(before.brightness) + 1e-5
    change = np.median(np.log((after.view + floor) / (before.view + floor)), 1)
    logs = [np.log(reading.brightness + floor) for reading in (before, after)]
    first, second = (values - np.median(values) for values in logs)
    light = np.median(logs[1] - logs[0])
    moved = np.median(np.abs(logs[1] - logs[0] - light))
    contrast = min(np.median(np.abs(first)), np.median(np.abs(second)))
    cut = (
        abs(light) > _LIGHT_JUMP or np.ptp(change[:3]) > _COLOUR_JUMP or moved > _VIEW_CHANGE * contrast + _LEAST_CHANGE
    )
    return None if cut else change
