"""A DNG's white balance and colour matrix, as chapter 6 of its specification derives them."""

import numpy as np

from camsim.imaging.color import SRGB_TO_XYZ
from camsim.io.raw.container import Tables
from camsim.io.raw.dng_tags import Tags

#: Correlated colour temperatures of EXIF's light sources, in kelvin. Fluorescent ones are mid-range.
_TEMPERATURES = {1: 5500, 2: 4150, 3: 2850, 4: 5500, 9: 5500, 10: 6500, 11: 7500, 12: 6400, 13: 5050, 14: 4150}
_TEMPERATURES |= {15: 3525, 16: 2925, 17: 2850, 18: 4874, 19: 6774, 20: 5500, 21: 6500, 22: 7500, 23: 5000, 24: 3200}
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
_DAYLIGHT = SRGB_TO_XYZ.sum(1)


def colour_table(tags: Tags) -> Tables:
    """The `[color]` table, as far as the tags give it."""
    neutral, xy = tags.numbers("AsShotNeutral"), tags.numbers("AsShotWhiteXY")
    known = len(neutral) == 3 and bool((neutral > 0).all())
    profile = _Profile(tags)
    if not profile.is_usable():
        return {"white_balance": (neutral[1] / neutral).tolist()} if known else {}
    white = np.array([*xy, 1 - xy.sum()]) if len(xy) == 2 and not known else _DAYLIGHT
    # The white point and the matrix depend on each other, so iterate. It converges in a few rounds.
    rounds = 20
    for _ in range(rounds if known else 0):
        white = np.linalg.solve(profile.to_camera(white), neutral)
    neutral = profile.to_camera(white) @ white
    if not (neutral > 0).all():
        return {}
    matrix = np.linalg.inv(SRGB_TO_XYZ) @ profile.to_daylight(white, neutral) * neutral
    table = {"matrix": (matrix / matrix.sum(1, keepdims=True)).tolist()} if np.linalg.matrix_rank(matrix) == 3 else {}
    return table | ({"white_balance": (neutral[1] / neutral).round(12).tolist()} if known or len(xy) == 2 else {})


def illuminant_temperatures(tags: Tags) -> list[int | None]:
    """Of the two calibration illuminants; None for one that is absent or unknown."""
    return [_TEMPERATURES.get(tags.integers(f"CalibrationIlluminant{n}", [0])[0]) for n in (1, 2)]


class _Profile:
    """The matrices of one or two calibration illuminants, interpolated for the light whose XYZ is `white`."""

    def __init__(self, tags: Tags) -> None:
        self._tags = tags
        self._temperatures = illuminant_temperatures(tags)

    def is_usable(self) -> bool:
        matrix = self._blended("ColorMatrix", _DAYLIGHT)
        return matrix is not None and np.linalg.matrix_rank(self.to_camera(_DAYLIGHT)) == 3

    def _blended(self, name: str, white: np.ndarray) -> np.ndarray | None:
        """Interpolated linearly in inverse colour temperature between the two illuminants, and not extrapolated."""
        given = [m.reshape(3, 3) for n in (1, 2) if len(m := self._tags.numbers(f"{name}{n}")) == 9]
        first, second = self._temperatures
        if len(given) < 2 or not first or not second or first == second:
            return given[0] if given else None
        share = np.clip((1 / _temperature(white) - 1 / second) / (1 / first - 1 / second), 0, 1)
        return share * given[0] + (1 - share) * given[1]

    def _from_reference(self, white: np.ndarray) -> np.ndarray:
        """From the reference camera's responses to this one's. CameraCalibration applies if the signatures match."""
        signatures = {self._tags.data(f"{kind}CalibrationSignature").rstrip(b"\0") for kind in ("Camera", "Profile")}
        calibration = self._blended("CameraCalibration", white) if len(signatures) == 1 else None
        balance = self._tags.numbers("AnalogBalance", (1, 1, 1))[:, None]
        return balance * (np.eye(3) if calibration is None else calibration)

    def to_camera(self, white: np.ndarray) -> np.ndarray:
        """The matrix from XYZ to the camera's responses."""
        return self._from_reference(white) @ np.asarray(self._blended("ColorMatrix", white))

    def to_daylight(self, white: np.ndarray, neutral: np.ndarray) -> np.ndarray:
        """From the camera's responses to XYZ, adapted so that `neutral` becomes sRGB's white."""
        forward = self._blended("ForwardMatrix", white)
        if forward is None:
            return _adaptation(white) @ np.linalg.inv(self.to_camera(white))
        to_reference = np.linalg.inv(self._from_reference(white))
        return _adaptation(forward.sum(1)) @ forward @ (to_reference / (to_reference @ neutral)[:, None])


def _temperature(white: np.ndarray) -> float:
    """McCamy's approximation (1992), good to a few kelvin between tungsten light and daylight."""
    x, y = white[:2] / white.sum()
    slope = np.clip((x - 0.3320) / max(y - 0.1858, 1e-3), -1, 1.25)
    return float(-449 * slope**3 + 3525 * slope**2 - 6823.3 * slope + 5520.33)


def _adaptation(white: np.ndarray) -> np.ndarray:
    """Bradford's transform from a light of this XYZ to daylight."""
    return np.linalg.inv(_BRADFORD) @ (((_BRADFORD @ _DAYLIGHT) / (_BRADFORD @ white))[:, None] * _BRADFORD)
