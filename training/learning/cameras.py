"""Cameras drawn at random, so that one network serves cameras that it has never seen."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from camsim.camera import Camera
from camsim.io.text import Table
from camsim.model.presets import PRESETS
from camsim.model.tiles import parse_tile, shifted

Share = Annotated[float, Field(ge=0, le=1)]


class CameraMix(Table):
    """The share of random cameras that have each trait.

    Attributes:
        ideal: no blur, crosstalk or noise, seeing gamma-encoded values: textbook demosaicking.
        sharp: no blur.
        aliased: a scene grid twice as fine as the sensor.
        unusual: a tile other than Bayer or the two RGB-IR ones.
        dim: heavy shot noise, over and above the usual range of noise.
    """

    ideal: Share = 0.0
    sharp: Share = 0.2
    aliased: Share = 0.08
    unusual: Share = 0.08
    dim: Share = 0.0


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_camera(rng: np.random.Generator, bands: int, mix: CameraMix, ideal: bool = False) -> Camera:
    """A mono (1 band), RGB (3) or RGB-IR (4) camera: tile, phase, crosstalk, blur and noise."""
    if bands == 1:
        return Camera(bands=["Y"], cfa={"tile": ["Y"]}, optics=_optics(rng, 1, mix), noise=_noise(rng, 3, mix))
    cfa = _cfa(rng, bands, unusual=rng.random() < mix.unusual * (0.3 if ideal else 1))
    if ideal:
        return Camera(bands=list("RGBI"[:bands]), cfa=cfa)
    if "filters" not in cfa and (bands == 4 or rng.random() < 0.15):
        cfa["filters"] = dict(zip("RGBI", _crosstalk(rng, bands).tolist(), strict=False))
    return Camera(bands=list("RGBI"[:bands]), cfa=cfa, optics=_optics(rng, bands, mix), noise=_noise(rng, bands, mix))


def _cfa(rng: np.random.Generator, bands: int, unusual: bool) -> dict[str, Any]:
    cfa: dict[str, Any]
    if not unusual:
        name = rng.choice(["BG/IR", "RG/IB", "BGGI"], p=[0.4, 0.1, 0.5]) if bands == 4 else "RGGB"
        cfa = {"tile": parse_tile(str(name))}
        if len(cfa["tile"]) == 2 and rng.random() < 0.1:
            cfa["tile"] = tuple(zip(*cfa["tile"], strict=True))
    elif bands == 3 and rng.random() < 0.8:
        cfa = dict(PRESETS[rng.choice(["quad-bayer", "x-trans", "rgbw", "rccb"], p=[0.35, 0.3, 0.2, 0.15])]["cfa"])
    else:
        side = int(rng.choice([2, 4]))
        weights = rng.random((side * side, bands)) ** 3 * rng.uniform(0.1, 1)
        weights[rng.permutation(side * side), np.arange(side * side) % bands] += 1
        weights[:, 3:] = weights[:, 3:] if rng.random() < 0.5 else 1
        names = [f"f{i}" for i in range(side * side)]
        filters = dict(zip(names, (weights / weights.sum(1).max()).tolist(), strict=True))
        cfa = {"tile": np.reshape(names, (side, side)).tolist(), "filters": filters}
    tile = shifted(tuple(tuple(row) for row in cfa["tile"]), *rng.integers(6, size=2))
    return cfa | {"tile": [list(row) for row in tile]}


def _crosstalk(rng: np.random.Generator, bands: int) -> np.ndarray:
    harsh = rng.random() < 0.3
    peaks = log_uniform(rng, 0.12 if harsh else 0.5, 1, 3)
    neighbours = np.array([[0, 1, 0.4], [1, 0, 1], [0.4, 1.5, 0]]) * rng.uniform(0, 0.3, (3, 3))
    matrix = peaks[:, None] * (np.eye(3) + neighbours * (rng.random() < 0.9))
    if bands == 4:
        leak = peaks * log_uniform(rng, 1, 3.5, 3) if harsh else rng.uniform(0.3, 0.9) * rng.uniform(0.6, 1.4, 3)
        own = leak.max() * rng.uniform(0.55, 1.3)
        matrix = np.block([[matrix, leak[:, None]], [own * rng.uniform(0, 0.1, 3), own]])
    return matrix / matrix.sum(1).max() * rng.uniform(0.85, 1.1)


def _optics(rng: np.random.Generator, bands: int, mix: CameraMix) -> dict[str, Any]:
    if rng.random() < mix.aliased:
        return {"defocus": [rng.uniform(0.1, 1.1)] * bands, "oversample": 2}
    if rng.random() < mix.sharp:
        return {}
    visible = rng.uniform(0.45, 1.1) if rng.random() < 0.85 else rng.uniform(1, 2.2)
    radii = np.append(visible * rng.uniform(0.7, 1.3, 3), rng.uniform(0.5, 3))[:bands]
    return {"defocus": radii.tolist()} if rng.random() < 0.85 else {"gaussian": (radii / 2).tolist()}


def _noise(rng: np.random.Generator, bands: int, mix: CameraMix) -> dict[str, float]:
    dim = mix.dim > 0 and rng.random() < mix.dim
    kind = 1 if dim else rng.random()
    if kind < 0.04:
        return {}
    if kind < (0.35 if bands == 3 else 0.12):
        return {"read": float(log_uniform(rng, 1.5e-3, 0.04))}
    shot = log_uniform(rng, *((1e-3, 2e-2) if dim else (2e-5, 1.2e-2 if bands == 3 else 5e-3)))
    return {"shot": float(shot), "read": float(shot**0.5 * log_uniform(rng, 0.04, 0.3))}
