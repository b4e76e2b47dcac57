"""Cameras drawn at random, so that one network serves cameras that it has never seen."""

import math
from typing import Any, overload

import numpy as np

from camsim.errors import MAX_BANDS, InputError
from camsim.model.camera import Camera
from camsim.model.presets import PRESETS
from camsim.model.stack import CameraStack
from camsim.model.tiles import parse_tile, shifted
from camsim.model.values import Share
from camsim.text import Table, added

Random = np.random.Generator

# Which of red, green and blue each stock filter passes.
_STOCK_FILTERS = {
    "R": (1, 0, 0),
    "G": (0, 1, 0),
    "B": (0, 0, 1),
    "C": (0, 1, 1),
    "M": (1, 0, 1),
    "Y": (1, 1, 0),
    "W": (1, 1, 1),
}
# How much red, green and blue dyes pass of each other's light, in proportion.
_DYE_OVERLAP = np.array([[0, 1, 0.4], [1, 0, 1], [0.4, 1.5, 0]])
_STOCK_TILES = {
    3: [
        "RG/WB",
        "RW/WB",
        "RY/YB",
        "CY/YM",
        "CY/GM",
        "WBWG/BWGW/WGWR/GWRW",
        "RGWW/GBWW/WWWW/WWWW",
        "WRWG/WWWW/WGWB/WWWW",
    ],
    4: ["RG/WB", "CY/IM", "RW/IB", "WBWG/BWIW/WGWR/IWRW", "RGWW/IBWW/WWWW/WWWW", "BWRW/WIWI/RWBW/WIWI"],
}


class CameraMix(Table):
    """The share of random cameras that have each trait.

    Attributes:
        ideal: no blur, crosstalk or noise, seeing gamma-encoded values: textbook demosaicking.
        sharp: no blur.
        aliased: a scene grid twice as fine as the sensor.
        unusual: a tile other than Bayer or the two RGB-IR ones.
        dim: heavy shot noise, over and above the usual range of noise.
        rough: a real sensor's noise: Poisson counts, heavy tails, stripes, a fixed pattern, and clipping at black.
        wide: blur up to 5 pixels, or asymmetric blur.
        wrong: a camera file that is a little wrong in its crosstalk, blur and noise.
        assorted: a tile of stock filters, as a design search returns: primaries, cyan, magenta, yellow, clear and IR.
        overstated: a camera file that states up to four times the true noise.
    """

    ideal: Share = 0.0
    sharp: Share = 0.2
    aliased: Share = 0.08
    unusual: Share = 0.08
    dim: Share = 0.0
    rough: Share = added(0.0)
    wide: Share = added(0.0)
    wrong: Share = added(0.0)
    assorted: Share = added(0.0)
    overstated: Share = added(0.0)

    @overload
    def sample(self, bands: int = ..., count: None = ..., seed: int | Random | None = ...) -> Camera: ...
    @overload
    def sample(self, bands: int = ..., count: int = ..., seed: int | Random | None = ...) -> CameraStack: ...
    def sample(
        self, bands: int = 4, count: int | None = None, seed: int | Random | None = None
    ) -> Camera | CameraStack:
        """A random `Camera`, or with `count`, a `Camera.stack` of that many.

        A stack's cameras can be solved in one pass: they have the same tile up to its phase and filter responses, and
        all are ideal, or all sharp, blurred or aliased. Each has its own crosstalk, blur and noise.

        Args:
            bands: 1 for mono, 3 for RGB, 4 for RGB-IR; any other number gives multispectral tiles.
            seed: a number, or a NumPy generator to draw from.
        """
        if not 1 <= bands <= MAX_BANDS or (count is not None and count < 1):
            wanted = "a camera" if count is None else f"{count} cameras"
            raise InputError(f"cannot draw {wanted} of {bands} bands; ask for one or more, of 1 to {MAX_BANDS}")
        rng = np.random.default_rng(seed)
        cameras = random_cameras(rng, bands, self, rng.random() < self.ideal, count)
        return cameras[0] if count is None else Camera.stack(cameras)


@overload
def log_uniform(rng: Random, low: float, high: float) -> float: ...
@overload
def log_uniform(rng: Random, low: float, high: float, size: int) -> np.ndarray: ...
def log_uniform(rng: Random, low: float, high: float, size: int | None = None) -> float | np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def happens(rng: Random, share: float) -> bool:
    """True with probability `share`. A share of 0 draws no random number, so it does not change later draws."""
    return share > 0 and rng.random() < share


def random_cameras(rng: Random, bands: int, mix: CameraMix, ideal: bool, count: int | None) -> list[Camera]:
    """`count` cameras of one kind; with None, one."""
    if count is None:
        return [_camera(rng, rng, bands, mix, ideal)]
    kind = int(rng.integers(2**62))
    return [_camera(rng, np.random.default_rng(kind), bands, mix, ideal) for _ in range(count)]


def _camera(rng: Random, kind: Random, bands: int, mix: CameraMix, ideal: bool) -> Camera:
    """A random camera. Choices that change a solver's code path are drawn from `kind`, which a stack shares."""
    if bands == 1:
        tables = {} if ideal else {"optics": _optics(rng, kind, 1, mix), "noise": _noise(rng, 3, mix)}
        return Camera(bands=["Y"], cfa={"tile": ["Y"]}, **tables)
    if bands not in (3, 4):
        tables = {} if ideal else {"optics": _optics(rng, kind, bands, mix), "noise": _noise(rng, bands, mix)}
        return Camera(**_multispectral(rng, bands), **tables)
    names = list("RGBI"[:bands])
    if not ideal and happens(kind, mix.assorted):
        cfa = _assorted_cfa(rng, kind, bands)
    else:
        cfa = _cfa(rng, kind, bands, kind.random() < mix.unusual * (0.3 if ideal else 1))
    if ideal:
        return Camera(bands=names, cfa=cfa)
    if "filters" not in cfa and (bands == 4 or rng.random() < 0.15):
        cfa["filters"] = dict(zip("RGBI", _crosstalk(rng, bands).tolist(), strict=False))
    return Camera(bands=names, cfa=cfa, optics=_optics(rng, kind, bands, mix), noise=_noise(rng, bands, mix))


def _multispectral(rng: Random, bands: int) -> dict[str, Any]:
    """The smallest square tile that holds all the bands, in any order, each leaking a little into its neighbours."""
    names, side = [f"b{band + 1}" for band in range(bands)], math.ceil(math.sqrt(bands))
    tile = np.array(names)[rng.permutation(side**2) % bands].reshape(side, side)
    weights = rng.uniform(0, 0.3) ** np.abs(np.arange(bands)[:, None] - np.arange(bands))
    filters = dict(zip(names, (weights / weights.sum(1).max()).tolist(), strict=True))
    return {"bands": names, "cfa": {"tile": tile.tolist(), "filters": filters}}


def _for_bands(radii: np.ndarray, bands: int) -> np.ndarray:
    """Four values adapted to `bands`: the first few, or for more than four bands, a linear interpolation."""
    return radii[:bands] if bands <= 4 else np.interp(np.linspace(0, 3, bands), range(4), radii)


def _cfa(rng: Random, kind: Random, bands: int, unusual: bool) -> dict[str, Any]:
    cfa: dict[str, Any]
    if not unusual:
        name = kind.choice(["BG/IR", "RG/IB", "BGGI"], p=[0.4, 0.1, 0.5]) if bands == 4 else "RGGB"
        cfa = {"tile": parse_tile(str(name))}
        if len(cfa["tile"]) == 2 and rng.random() < 0.1:
            cfa["tile"] = tuple(zip(*cfa["tile"], strict=True))
    elif bands == 3 and kind.random() < 0.8:
        cfa = dict(PRESETS[kind.choice(["quad-bayer", "x-trans", "rgbw", "rccb"], p=[0.35, 0.3, 0.2, 0.15])]["cfa"])
    else:
        side = int(kind.choice([2, 4]))
        weights = rng.random((side * side, bands)) ** 3 * rng.uniform(0.1, 1)
        weights[rng.permutation(side * side), np.arange(side * side) % bands] += 1
        weights[:, 3:] = weights[:, 3:] if rng.random() < 0.5 else 1
        names = [f"f{i}" for i in range(side * side)]
        filters = dict(zip(names, (weights / weights.sum(1).max()).tolist(), strict=True))
        cfa = {"tile": np.reshape(names, (side, side)).tolist(), "filters": filters}
    tile = shifted(tuple(tuple(row) for row in cfa["tile"]), *rng.integers(6, size=2))
    return cfa | {"tile": [list(row) for row in tile]}


def _assorted_cfa(rng: Random, kind: Random, bands: int) -> dict[str, Any]:
    """A known or a random tile of stock filters. A clear site is 2 to 2.8 times as bright as G."""
    own = np.eye(3) + _DYE_OVERLAP * rng.uniform(0, 0.25, (3, 3))
    own *= rng.uniform([0.6, 1, 0.55], [1, 1, 1])[:, None] / own.sum(1, keepdims=True)
    visible = {name: np.array(parts) @ own * rng.uniform(0.85, 1) for name, parts in _STOCK_FILTERS.items()}
    visible["W"] *= rng.uniform(2, 2.8) / visible["W"].sum()
    leak = rng.uniform(0.3, 1.2)
    filters = {name: np.append(row, leak * rng.uniform(0.8, 1.2))[:bands] for name, row in visible.items()}
    if bands == 4:
        filters["I"] = np.append(rng.uniform(0, 0.06, 3), leak)
    tile = np.array(parse_tile(str(kind.choice(_STOCK_TILES[bands]))))
    if kind.random() < 0.5:
        side, shares = int(kind.choice([2, 4])), kind.dirichlet(np.ones(len(filters)))
        tile = np.full((side, side), "W")
        while np.linalg.matrix_rank([_ideal_filter(name, bands) for name in tile.flat]) < bands:
            tile = kind.choice(list(filters), (side, side), p=0.8 * shares + 0.2 / len(filters))
    tile = np.roll(tile, rng.integers(4, size=2), (0, 1))
    brightest = max(filters[name].sum() for name in tile.flat)
    return {"tile": tile.tolist(), "filters": {str(name): (filters[name] / brightest).tolist() for name in tile.flat}}


def _ideal_filter(name: str, bands: int) -> list[int]:
    return [*_STOCK_FILTERS.get(name, (0, 0, 0)), 1][:bands]


def _crosstalk(rng: Random, bands: int) -> np.ndarray:
    harsh = rng.random() < 0.3
    peaks = log_uniform(rng, 0.12 if harsh else 0.5, 1, 3)
    neighbours = _DYE_OVERLAP * rng.uniform(0, 0.3, (3, 3))
    matrix = peaks[:, None] * (np.eye(3) + neighbours * (rng.random() < 0.9))
    if bands == 4:
        leak = peaks * log_uniform(rng, 1, 3.5, 3) if harsh else rng.uniform(0.3, 0.9) * rng.uniform(0.6, 1.4, 3)
        own = leak.max() * rng.uniform(0.55, 1.3)
        matrix = np.block([[matrix, leak[:, None]], [own * rng.uniform(0, 0.1, 3), own]])
    return matrix / matrix.sum(1).max() * rng.uniform(0.85, 1.1)


def _optics(rng: Random, kind: Random, bands: int, mix: CameraMix) -> dict[str, Any]:
    if happens(kind, mix.wide):
        return _wide_optics(rng, bands)
    if kind.random() < mix.aliased:
        return {"defocus": [rng.uniform(0.1, 1.1)] * bands, "oversample": 2}
    if kind.random() < mix.sharp:
        return {}
    visible = rng.uniform(0.45, 1.1) if rng.random() < 0.85 else rng.uniform(1, 2.2)
    radii = _for_bands(np.append(visible * rng.uniform(0.7, 1.3, 3), rng.uniform(0.5, 3)), bands)
    return {"defocus": radii.tolist()} if rng.random() < 0.85 else {"gaussian": (radii / 2).tolist()}


def _wide_optics(rng: Random, bands: int) -> dict[str, Any]:
    if rng.random() < 0.3:
        radii = np.append(rng.uniform(0.6, 4) * rng.uniform(0.8, 1.2, 3), rng.uniform(2, 5))
        return {"defocus": _for_bands(radii, bands).tolist()}
    # A round core with a streak to one side, as from coma, astigmatism or shake. The bands are also slightly shifted.
    y, x = np.mgrid[-5:6, -5:6]
    angle, length, tail = rng.uniform(0, 2 * np.pi), rng.uniform(0.4, 1.8), rng.uniform(0.3, 1)
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    kernels = []
    for band, core in enumerate(rng.uniform(0.3, 0.7) * rng.uniform(0.85, 1.2, bands)):
        core, moved = core * (rng.uniform(1, 2) if band == 3 else 1), along - rng.normal(0, 0.25)
        streak = np.exp(-(((moved - (1 - tail) * 2 * length) / (core + length)) ** 2 + (across / core) ** 2) / 2)
        spot = np.exp(-(moved**2 + across**2) / (2 * core**2))
        kernels.append((tail * streak / streak.sum() + (1 - tail) * spot / spot.sum()).tolist())
    return {"kernels": kernels}


def _noise(rng: Random, bands: int, mix: CameraMix) -> dict[str, Any]:
    dim = happens(rng, mix.dim)
    kind = 1 if dim else rng.random()
    if kind < 0.04:
        return {}
    if kind < (0.35 if bands == 3 else 0.12):
        return {"read": float(log_uniform(rng, 1.5e-3, 0.04))}
    shot = log_uniform(rng, *((1e-3, 0.15) if dim else (2e-5, 1.2e-2 if bands == 3 else 5e-3)))
    read = shot**0.5 * log_uniform(rng, 0.04, 0.3)
    if happens(rng, mix.rough):
        return _rough_noise(rng, min(shot, 0.02), dim)
    return {"shot": float(shot), "read": float(read)}


def _rough_noise(rng: Random, shot: float, dim: bool) -> dict[str, Any]:
    """Real sensors read with a noise of a few electrons, so in dim light it outweighs the shot noise."""
    shot = float(shot * (2 if dim else 1))
    read = float(min(shot * log_uniform(rng, 1, 4 if dim else 12), 0.08))

    def sometimes(share: float, low: float, high: float) -> float:
        return float(log_uniform(rng, low, high)) * happens(rng, share)

    return {
        "shot": shot,
        "read": read,
        "poisson": True,
        "kurtosis": sometimes(0.6, 0.3, 10),
        "row": read * sometimes(0.4, 0.04, 0.25),
        "column": read * sometimes(0.2, 0.04, 0.2),
        "dsnu": read * sometimes(0.3, 0.1, 0.5),
        "prnu": sometimes(0.5, 0.003, 0.015),
        "hot": sometimes(0.15, 1e-4, 1e-3),
        "hot_level": min(8 * read, 1.0),
        "seed": int(rng.integers(2**31)),
        "cut": happens(rng, 0.35),
    }


def misdescribed(rng: Random, camera: Camera) -> Camera:
    """A copy with slightly different blur, noise and crosstalk: the real camera behind an inexact camera file."""
    file, blur, noise = camera.file, math.exp(rng.normal(0, 0.15)), math.exp(rng.normal(0, 0.2))
    optics = {key: [blur * r for r in radii] for key in ("defocus", "gaussian") if (radii := getattr(file.optics, key))}
    levels = {"shot": camera.noise.shot * noise, "read": camera.noise.read * math.exp(rng.normal(0, 0.2))}
    filters = {
        name: (np.array(row) * rng.normal(1, 0.03, len(row)) + max(row) * rng.uniform(0, 0.02, len(row))).tolist()
        for name, row in file.responses().items()
    }
    return camera.replace(optics=optics, noise=levels, cfa={"filters": filters})


def quieter(rng: Random, camera: Camera) -> Camera:
    """The camera with up to four times less noise than its file states."""
    share = 1 / log_uniform(rng, 1.3, 4)
    return camera.replace(noise={"shot": camera.noise.shot * share**2, "read": camera.noise.read * share})
