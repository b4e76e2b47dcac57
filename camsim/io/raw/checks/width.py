"""Signs that a dump was read at the wrong width or from the wrong byte, or is no picture at all."""

import math

import numpy as np

from camsim.io.raw import CodedFrame

# The checks need this many steps of whole tiles each way. `_rows_out_of_line` reads about this many pixels a side.
_FEWEST_STEPS, _SAMPLES_A_SIDE = 16, 100
# The number of rows that are sampled down the frame. More are more reliable, but slower.
_PLACES = 24


def is_no_picture(frame: CodedFrame) -> bool:
    """Whether adjacent same-site pixels differ as much as distant ones, and by more than any sensor's noise."""
    rows, columns = frame.period
    if min(frame.pixels.shape) < _FEWEST_STEPS * max(rows, columns):
        return False
    places = np.linspace(0, len(frame.pixels) - rows - 1, _PLACES).astype(int)
    row, below = (frame.normalized(frame.pixels[places + down]) for down in (0, rows))
    far = row.shape[1] // 3 // columns * columns
    across, apart = (np.abs(row[:, step:] - row[:, :-step]).mean() for step in (columns, far))
    # In data that is no picture, neighbours differ by this share of what distant pixels do, and by this share of white.
    as_far, most_noise = 0.85, 0.08
    return bool(min(across, np.abs(below - row).mean()) > max(as_far * apart, most_noise))


def width_doubt(frame: CodedFrame) -> str | None:
    """A warning if the width, stride or offset looks wrong; else None."""
    step = math.lcm(*frame.period, 4)
    if min(frame.pixels.shape) < _FEWEST_STEPS * step:
        return None
    if _rows_out_of_line(frame, step):
        return "rows do not line up, so the width or stride looks wrong; --size is WIDTHxHEIGHT"
    # A width that is wrong by a factor of two still lines the rows up, so it is detected by correlating their edges.
    places = np.linspace(0, len(frame.pixels) - 3, _PLACES).astype(int)
    row, below, two_below = (frame.pixels[places + down].astype(np.float32) for down in range(3))
    half = row.shape[1] // 2
    left, middle, right = (row[:, start : start + half] for start in (0, half // 2, half))
    # Rows show one view if their edges correlate above the first, and different views if under the second.
    alike, unrelated = 0.45, 0.15
    # The middle must differ, or a periodic scene such as a test pattern would match too.
    if _correlation(left, right, step) > alike and abs(_correlation(left, middle, step)) < unrelated:
        return "its left and right halves show one view, so the width looks twice too large; --size is in pixels"
    if abs(_correlation(row, below, step)) < unrelated and _correlation(row, two_below, step) > alike:
        return "odd and even rows show different views, so the width looks half of what it is"
    if _has_seam(row + below, step):
        return "its rows seem to begin part way across, so --offset or --frame-stride looks wrong"
    return None


def packing_doubt(frame: CodedFrame) -> str | None:
    """A warning if samples that were read as packed repeat with the packing, as high and low bytes would."""
    near = frame.period[1]
    # Any packing's groups of bytes come round with 16-bit samples within eight pixels.
    far, rows = math.lcm(near, 8), frame.pixels[:: max(1, len(frame.pixels) // _PLACES)].astype(np.float32)
    if rows.shape[1] < _FEWEST_STEPS * far:
        return None
    steps = [np.abs(rows[:, step:] - rows[:, :-step]).mean() for step in (near, far)]
    return "its columns form stripes, so --packing looks wrong" if steps[0] > 1.5 * steps[1] else None


def _has_seam(rows: np.ndarray, step: int) -> bool:
    """Whether the picture's left and right edges meet inside the rows, as they do with a wrong offset."""
    if rows.shape[1] % step:
        return False
    cells = rows.reshape(len(rows), -1, step).mean(2)
    # Across two cells, since the seam may lie within one. An edge in the scene seldom runs the whole height.
    jumps = np.median(np.abs(np.roll(cells, -1, 1) - np.roll(cells, 1, 1)), 0)
    worst = int(jumps.argmax())
    others = np.abs(np.arange(len(jumps)) - worst) > 1
    others[[0, -1]] = True
    # A seam is a column at which rows jump this many times as much as at any other, and as where they wrap round.
    seam = 3
    return bool(jumps[worst] > seam * jumps[others].max() > 0)


def _rows_out_of_line(frame: CodedFrame, step: int) -> bool:
    """Whether the frame is far rougher down than across, as a dump of another width is."""
    raw = frame.pixels
    thin = max(5, min(raw.shape) // _SAMPLES_A_SIDE) | 1  # odd, so that it samples more than one site of an even tile
    corner, *others = map(
        frame.normalized, (raw[:-step:thin, :-step:thin], raw[step::thin, :-step:thin], raw[:-step:thin, step::thin])
    )
    down, across = (np.abs(other - corner).mean() for other in others)
    # Rows are out of line if the change down is this many times that across, plus this share of white.
    # Lower values also suspect scenes of horizontal stripes.
    rougher_down, least_roughness = 3, 1e-3
    return bool(down >= rougher_down * across + least_roughness)


def _correlation(one: np.ndarray, other: np.ndarray, step: int) -> float:
    """The correlation of the edges in two sets of rows, after averaging each `step` pixels to remove the tile."""
    length = one.shape[1] // step * step
    edges = [np.diff(rows[:, :length].reshape(len(rows), -1, step).mean(2)) for rows in (one, other)]
    first, second = (each - each.mean(1, keepdims=True) for each in edges)
    return float(np.median((first * second).sum(1) / np.sqrt((first**2).sum(1) * (second**2).sum(1) + 1e-20)))
