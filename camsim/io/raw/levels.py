"""A frame's black and white: from its margins or its depth if none are given, and checked against its data."""

import numpy as np

from camsim.errors import InputError
from camsim.io.raw.coded import CodedFrame, Knees, linear_values
from camsim.io.raw.container import Tables
from camsim.io.raw.merge import FrameDescription
from camsim.io.raw.storage import STRAYS, sample

# Floats up to this are taken as scaled from 0 to 1. Codes over this multiple of white mean that the levels are wrong.
_OVERSHOOT = 1.2
# Optical-black lines have a level under the first share of white, and noise under the second.
_DARK, _QUIET = 0.26, 0.02


def settle_levels(
    pixels: np.ndarray, margins: list[np.ndarray], description: FrameDescription, name: object
) -> tuple[Tables, Knees | None, list[str]]:
    """The `[levels]` table, the knees that apply to these pixels, and notes."""
    levels, notes = description.tables.get("levels"), []
    scaled = pixels.dtype.kind == "f" and pixels.max() <= _OVERSHOOT
    # A white level above this is in codes, so it cannot be meant for floats from 0 to 1.
    white_in_codes = 100
    if levels is None:
        levels = {"white": 1.0 if scaled else _implied_white(pixels, description, name)}
    elif scaled and not description.own_levels and levels["white"] > white_in_codes:
        levels = {"white": 1.0}
        notes.append("floats are taken as already scaled from black 0 to white 1")
    knees = tuple(map(tuple, levels["knees"])) if "knees" in levels else None
    if knees is not None and (sample(pixels) > _OVERSHOOT * knees[-1][0]).mean() > STRAYS:
        raise InputError(f"{name}: values reach {pixels.max():g}, far past the last knee's code; correct levels.knees")
    measured = optical_black(
        [linear_values(m, knees) for m in margins], linear_values(sample(pixels), knees), levels["white"]
    )
    # Warn if the given black differs from the margins' level by more than these shares of white and of that level.
    off_of_white, off_of_black = 0.003, 0.05
    if measured is not None and "black" not in levels:
        levels = levels | {"black": measured}
        notes.append("the black level is measured on the optical-black lines beside the picture")
    elif measured is not None:
        given = levels["black"]
        if abs(measured - given) > max(off_of_white * levels["white"], off_of_black * measured):
            notes.append(f"the lines beside the picture put black at {measured:.3g}, not {given:g}: is that right?")
    if "levels" not in description.tables and levels["white"] > 1:
        black = "" if "black" in levels else "black 0 and "
        notes.append(f"no [levels] given: taking {black}white {levels['white']}")
    return levels, knees, notes


def _implied_white(pixels: np.ndarray, description: FrameDescription, name: object) -> float:
    """The white level of a frame for which none is given, if it is beyond doubt."""
    if description.bits or description.largest or pixels.itemsize == 1:
        return min(2 ** (description.bits or 16) - 1, description.largest or (255 if pixels.itemsize == 1 else 65535))
    largest = float(pixels.max())
    # Floats a little over 1 are taken as highlights. `check_levels` allows the same overshoot.
    if pixels.dtype.kind == "f" and (sample(pixels) > _OVERSHOOT).mean() <= STRAYS:
        return 1.0
    # Only values past 14 bits prove a depth of 16; smaller ones could be a dim frame of any depth.
    if not 2**14 <= largest < 2**16:
        likely = max(8, int(largest).bit_length() + int(largest).bit_length() % 2)
        depth = f"pass --bits ({likely} or more), or " if likely <= 16 else ""
        raise InputError(
            f"{name}: its largest value is {largest:g}, which does not tell the white level; "
            f"{depth}give [levels] in the camera file"
        )
    return 65535


def optical_black(margins: list[np.ndarray], picture: np.ndarray, white: float) -> float | None:
    """The black level from the margins' shielded lines, or None. Status, padding and lit lines are skipped."""
    means = []
    # Margins' lines shorter than this are too noisy to use.
    shortest_line = 16
    # A line's low end, middle and high end. Hot pixels and status words lie outside them.
    line_quantiles = (0.02, 0.5, 0.98)
    for lines in (margin for margin in margins if margin.shape[1] >= shortest_line):
        low, middle, high = np.quantile(lines, line_quantiles, axis=1)
        # From low to high is about 4 standard deviations. Padding has no noise at all, or reaches zero.
        quiet = (high - low < 4 * _QUIET * white) & (high > low) & (low > 0) & (middle < _DARK * white)
        means += list(np.clip(lines, low[:, None], high[:, None]).mean(1)[quiet])
    if len(means) < 2:
        return None
    # Use the lines whose means are under this quantile, plus this share of white. Higher values let in stray light.
    darkest_lines, lines_agree = 0.25, 0.002
    # Only the darkest lines are used, because those next to the picture catch some of its light.
    level = float(np.median([m for m in means if m <= np.quantile(means, darkest_lines) + lines_agree * white]))
    # Black cannot lie above this quantile of the picture by more than this share of white.
    shadows, above_shadows = 0.2, 0.01
    plausible = level <= np.quantile(picture, shadows) + above_shadows * white
    return float(f"{level:.5g}") if plausible else None


def check_levels(frame: CodedFrame, name: object, own: bool) -> list[str]:
    """Refuse data far outside the levels, unless those are the file's `own`. Returns warnings."""
    seen, (black, span), white = frame.linear(sample(frame.pixels)), frame.span, frame.levels.white
    if (seen > black + _OVERSHOOT * span).mean() > STRAYS:
        if own:
            return [f"values reach {seen.max():g}, and are clipped at the file's own white level, {white:g}"]
        raise InputError(
            f"{name}: values reach {seen.max():g}, far above the white level {white:g}; "
            "check --packing, --bit-align and --byte-order with `camsim inspect`, or correct the camera's [levels]"
        )
    # Values under this share of black, less this share of the range, are too low to be noise. Refuse if most are.
    under_black, under_black_slack = 0.7, 0.002
    floor = under_black * black - under_black_slack * span
    if black and (seen < floor).mean() > 0.5:
        raise InputError(
            f"{name}: half the values are {np.median(seen):g} or less, far below the black level {black:g}; "
            "if the frame is not blank, give black in the file's own units"
        )
    # Warn if the largest value is this many times under white. A lower factor also warns of merely dim frames.
    too_dim = 50
    dim = black + span / too_dim
    # The sample is quick to check; the whole frame is read only to confirm it.
    if seen.max() < dim and (largest := frame.linear(frame.pixels.max(keepdims=True)).item()) < dim:
        return [f"the largest value, {largest:g}, is far below the white level {white:g}: is that right?"]
    return []
