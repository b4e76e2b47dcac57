"""The table of methods: what each name runs, for which cameras. Commands read it without importing torch."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from camsim.errors import InputError, UsageError, suggest

if TYPE_CHECKING:
    from torch import Tensor

    from camsim.model.camera import Camera
    from solvers.linear.band_priors import BandModel
    from solvers.linear.solver import Solver


def is_import_path(method: str) -> bool:
    """Whether `method` has the form `package.module:factory`. An existing file of that name takes precedence."""
    module, _, attribute = method.partition(":")
    words = [*module.split("."), *attribute.split(".")]
    return all(word.isidentifier() for word in words) and not os.path.isfile(method)


# Users' recipes and checkpoints rely on the layers of shipped weights, so weights with new layers get a new name.
_SUCCESSORS = {"full-rgb": "full-rgb-polished", "full-mono": "full-mono-polished"}

#: The RGB-IR weights that take a method's place when some bands get far more gain than others.
AT_NIGHT = {"unrolled": "unrolled-rgbi-night"}

#: Makes a solver for a camera, on the device and in the precision of a tensor.
Build = Callable[["Camera", "Tensor"], "Solver"]


@dataclass(frozen=True)
class Variant:
    """One solver behind a method's name, and the cameras that it suits."""

    suits: Callable[["Camera"], bool]
    build: Build


def _any(camera: "Camera") -> bool:
    return True


def _mono(camera: "Camera") -> bool:
    return len(camera.bands) == 1


def _colour(camera: "Camera") -> bool:
    """RGB or RGB-IR."""
    return camera.band_order() is not None


# `BandModel` and the solvers need torch, so they are imported by name when they are first used.
def _bands_of(camera: "Camera") -> "BandModel":
    return resolve_name("solvers.linear.band_priors:BandModel").of(camera)


def _method(name: str) -> Any:
    return resolve_name(f"solvers.methods.{name}")


def _banded(camera: "Camera") -> bool:
    """Multispectral or polarisation."""
    model = _bands_of(camera)
    # With this many bands or more, a prior for three or four colours does not apply, even if the bands are unknown.
    many_bands = 5
    return bool(model.wavelengths or model.stokes) or model.count >= many_bands


def _polarised(camera: "Camera") -> bool:
    """The Stokes parameters of one colour, or of three."""
    return len(_bands_of(camera).stokes) in (1, 3)


def _mono_polarised(camera: "Camera") -> bool:
    return len(camera.bands) == 3 and _polarised(camera)


def _suits_adapter(camera: "Camera") -> bool:
    """Polarisation, or three or more bands of known wavelength."""
    return _polarised(camera) or len(_bands_of(camera).wavelengths) >= 3


def weights_name(family: str, bands: str) -> str:
    """The shipped weights that a method runs for "mono", "rgb" or "rgbi"."""
    name = f"{family}-{bands}"
    return _SUCCESSORS.get(name, name)


def _frozen(source: Callable[["Camera"], Any]) -> Build:
    """`source` gives what `weights.frozen` takes."""
    return lambda camera, like: _method("weights:frozen")(source(camera), like)


def _shipped(family: str) -> Build:
    """The shipped weights of that family for the camera's bands."""
    return _frozen(lambda camera: weights_name(family, "mono" if _mono(camera) else "rgbi"[: len(camera.bands)]))


def _adapted(family: str) -> Build:
    """The shipped RGB weights of that family, adapted to other bands."""
    return _frozen(lambda camera: (_with_weights, (_bands_of(camera), weights_name(family, "rgb"))))


def _with_weights(bands_and_weights: "tuple[BandModel, str]") -> "Solver":
    bands, weights = bands_and_weights
    return _method("three_bands:three_band_adapter")(bands, _method("weights:load_weights")(weights))


def _plain(name: str) -> Build:
    """A class that takes no arguments."""
    return lambda camera, like: _method(name)()


def _made(name: str, banded: bool = False) -> Build:
    """A class or function that takes the number of bands, or with `banded`, their `BandModel`."""
    return _frozen(lambda camera: (_method(name), _bands_of(camera) if banded else len(camera.bands)))


#: The first variant that suits the camera is the one that runs.
CATALOGUE: dict[str, tuple[Variant, ...]] = {
    "sequential": (Variant(_any, _plain("sequential:Sequential")),),
    "direct": (
        Variant(_colour, _shipped("direct")),
        Variant(_mono, _plain("wiener:Wiener")),
        Variant(_banded, _made("fitted:banded_direct", banded=True)),
        Variant(_any, _made("direct:Direct")),
    ),
    "fast": (Variant(_colour, _shipped("fast")), Variant(_suits_adapter, _adapted("fast"))),
    "full": (
        Variant(lambda camera: _colour(camera) or _mono(camera), _shipped("full")),
        Variant(_mono_polarised, _adapted("full")),
        Variant(_banded, _made("fitted:banded_full", banded=True)),
        Variant(_any, _made("full:Full")),
    ),
    "unrolled": (Variant(_colour, _shipped("unrolled")), Variant(_suits_adapter, _adapted("unrolled"))),
    "fitted": (Variant(_any, _made("fitted:Fitted", banded=True)),),
    "full-paper": (Variant(_any, _made("full:PaperFull")),),
    "wiener": (Variant(_any, _plain("wiener:Wiener")),),
    "adaptive": (Variant(_any, _plain("bayer:Adaptive")),),
    "joint": (Variant(_any, _plain("bayer:JointDeblur")),),
}

# "auto" runs the first of these methods that suits the camera.
_BEST: tuple[tuple[str, Callable[["Camera"], bool]], ...] = (
    (
        "unrolled",
        lambda camera: (_colour(camera) or _suits_adapter(camera)) and len(camera.filters) >= len(camera.bands),
    ),
    ("direct", lambda camera: _mono(camera) and camera.optics.oversample > 1),
    ("fitted", _banded),
    ("full", _any),
)


def best_method(camera: "Camera") -> str:
    """The method that "auto" runs for this camera."""
    return next(name for name, suits in _BEST if suits(camera))


METHODS = ("auto", *CATALOGUE)
#: The largest upscaling factor at which hand-held frames still add detail.
MOST_SCALE = 4
GUIDED_METHODS = ("auto", "learned", "scale-map", "guided-filter")
FUSION_METHODS = ("auto", "learned", "transfer")


def check_method(method: str, flag: str = "--method", names: Sequence[str] = METHODS) -> None:
    """Raise unless `method` is one of `names`, a file or, if `names` is `METHODS`, an import path."""
    if method not in names and not os.path.isfile(method) and not (names is METHODS and is_import_path(method)):
        raise UsageError(f"{flag} {method}: no such method or weights file; {suggest(method, names)}")


def check_denoise(strength: float) -> None:
    if not 0 <= strength <= 4:
        raise InputError(f"denoise is {strength}; use 0 to keep all the grain, 1 for the least error, or up to 4")
