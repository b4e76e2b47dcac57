"""What a user can choose about a batch. The command's help reads this without importing torch."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, get_args

from cyclopts import Parameter

from camsim.choices import LOOKS, Look
from camsim.errors import InputError, UsageError
from solvers.methods.catalogue import MOST_SCALE, check_denoise, check_method

Format = Literal["png", "jpg", "mp4", "tiff", "npy", "dng", "bayer-dng", "envi", "tiff-cube", "rgb24", "nv12", "y4m"]
Order = Literal["auto", "given", "name", "time"]

#: The sample depths of each format, the default first.
DEPTHS = {"png": (8, 16), "jpg": (8,), "mp4": (8,), "tiff": (16, 32), "npy": (32,), "dng": (16,), "bayer-dng": (16,)}
DEPTHS |= {"envi": (32,), "tiff-cube": (32,), "rgb24": (8,), "nv12": (8,), "y4m": (8,)}
#: Formats for a pipe.
PIPED = ("rgb24", "nv12", "y4m")
#: Formats for viewing: white-balanced, sRGB-encoded and turned upright. The others keep the sensor's linear values.
PICTURES = ("png", "jpg", "mp4", *PIPED)
#: Formats that hold all bands in one file, and get a preview beside it.
CUBES = ("envi", "tiff-cube")


@dataclass(frozen=True)
class Options:
    """How to restore a batch.

    Attributes:
        method: auto (the best), fast, direct, full, unrolled, fitted, sequential, full-paper, wiener, adaptive,
            joint, a weights file, or your own as package.module:factory.
        format: png, jpg and mp4 are balanced sRGB to look at; tiff, npy and dng are linear; bayer-dng is an RGGB
            mosaic; envi and tiff-cube hold all bands with their wavelengths; rgb24, nv12 and y4m are pictures for a
            pipe, with -o -.
        depth: bits per sample: 8 or 16 for png, 16 or 32 (float) for tiff. Polarisation and tiles of several
            gains get floats by default.
        exposure: a fixed gain. By default pictures are brightened automatically, and linear formats are not.
        fix_defects: find and replace hot and dead pixels.
        device: auto, cpu, cuda, cuda:N or mps.
        batch: frames solved at once; by default as many as suit the device.
        patch: side of the patches that large frames are cut into; smaller takes less memory.
        compile: fuse the solver with torch.compile. It takes minutes to start.
        overwrite: restore again, and replace earlier results.
        fps: the raw frames a second, for mp4 and y4m; 30 by default.
        look: for png, jpg and mp4. finished, the default, has a tone curve; plain is sRGB with clipped highlights;
            tone-mapped, the default for tiles of several gains, also lifts each dark area by itself.
        denoise: under 1 keeps some grain, down to all of it at 0; over 1, up to 4, smooths more.
        burst: merge each this many frames into one picture, as the first of them saw it.
        scale: make the picture up to 4 times finer than the sensor. It gains most with burst.
        fade: where an RGB-IR camera has too little visible light to tell colour, show the IR picture in grey.
        temporal: build each picture on those before it, which is cleaner. It is the default for mp4 and streams.
        picture: which one goes into a pipe: colour, ir, or another band's name.
        order: auto finds the sequences and their order from the files' names. Otherwise all inputs are one sequence:
            as they are given, by name, or by the time of each file.
    """

    method: str = "auto"
    format: Format = "png"
    depth: int | None = None
    exposure: float | None = None
    fix_defects: bool = False
    device: str = "auto"
    batch: int | None = None
    patch: int | None = None
    compile: bool = False
    overwrite: bool = False
    fps: float | None = None
    look: Look | None = None
    denoise: float = 1.0
    burst: int | None = None
    scale: int = 1
    fade: Annotated[bool, Parameter(negative="--no-fade")] = True
    temporal: Annotated[bool | None, Parameter(negative="--no-temporal")] = None
    picture: str = "colour"
    order: Order = "auto"

    def __post_init__(self) -> None:
        check_method(self.method)
        if self.format not in DEPTHS:
            raise InputError(f"cannot write {self.format}; use one of {', '.join(DEPTHS)}")
        if self.depth not in (None, *DEPTHS[self.format]):
            depths = " or ".join(map(str, DEPTHS[self.format]))
            raise InputError(f"cannot write {self.format} at depth {self.depth}; use --depth {depths}")
        for name in ("exposure", "batch", "patch", "burst"):
            if getattr(self, name) is not None and not 0 < getattr(self, name) < math.inf:
                raise InputError(f"--{name} {getattr(self, name)}: must be above zero")
        if self.fps is not None and not (self.format in ("mp4", "y4m") and 0.1 <= self.fps <= 1000):
            raise InputError(f"--fps {self.fps}: is for --format mp4 or y4m, from 0.1 to 1000; correct or drop it")
        if self.look is not None and not (makes_pictures(self) and self.look in LOOKS):
            raise InputError(f"--look {self.look}: is one of {', '.join(LOOKS)}, for pictures; correct or drop it")
        if not 1 <= self.scale <= MOST_SCALE or (self.scale > 1 and self.temporal):
            raise InputError(
                f"--scale {self.scale}: is from 1 to {MOST_SCALE}, and not for --temporal; correct or drop it"
            )
        if self.burst and (self.compile or (self.batch or 1) > 1):
            raise InputError(
                "--burst prepares a solver for each burst, and takes one at a time; drop --compile and --batch"
            )
        if self.order not in get_args(Order):
            raise InputError(f"--order {self.order}: is one of {', '.join(get_args(Order))}; correct or drop it")
        if not self.fade and self.format not in PICTURES:
            raise InputError(f"--no-fade: {self.format} is linear, and never fades; drop it")
        if self.temporal and self.burst:
            raise InputError("--temporal gives a picture for every frame, and --burst one for several; choose one")
        if piped_picture(self) and self.format not in PIPED:
            raise UsageError(f"--picture {self.picture}: is for a pipe, since files get every picture; drop it")
        check_denoise(self.denoise)


def piped_picture(options: Options) -> str:
    """The name of `picture` among a camera's `Views`."""
    return "" if options.picture.lower() in ("colour", "color") else options.picture


def fades(options: Options) -> bool:
    """Whether an RGB-IR camera's colour picture gives way to grey IR at night."""
    return options.fade and options.format in PICTURES


def is_temporal(options: Options) -> bool:
    usual = options.format in ("mp4", *PIPED) and not options.burst and options.scale == 1
    return usual if options.temporal is None else options.temporal


def pictures_a_second(options: Options) -> float:
    return (options.fps or 30.0) / (options.burst or 1)


def makes_pictures(options: Options) -> bool:
    return options.format in (*PICTURES, *CUBES)


def chosen_look(options: Options) -> Look:
    return (options.look or "finished") if makes_pictures(options) else "plain"


def sample_bits(options: Options) -> int:
    return options.depth or DEPTHS[options.format][0]
