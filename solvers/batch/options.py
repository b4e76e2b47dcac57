"""What a user can choose about a batch. The command's help reads this without importing torch."""

import math
from dataclasses import dataclass
from typing import Literal

from camsim.errors import InputError
from solvers.choices import check_denoise, check_method

Format = Literal["png", "jpg", "mp4", "tiff", "npy", "dng", "bayer-dng"]

#: The sample depths of each format, the default first.
DEPTHS = {"png": (8, 16), "jpg": (8,), "mp4": (8,), "tiff": (16, 32), "npy": (32,), "dng": (16,), "bayer-dng": (16,)}
#: Formats to look at: balanced, encoded and turned upright. The rest stay as sensed.
PICTURES = ("png", "jpg", "mp4")


@dataclass(frozen=True)
class Options:
    """How to restore a batch.

    Attributes:
        method: auto (the best), fast, direct, full, unrolled, fitted, sequential, full-paper, wiener, adaptive,
            joint, a weights file, or your own as package.module:factory.
        format: png, jpg and mp4 are balanced sRGB to look at; tiff, npy and dng are linear; bayer-dng is an RGGB
            mosaic.
        depth: bits per sample: 8 or 16 for png, 16 or 32 (float) for tiff.
        exposure: a fixed gain. By default pictures are brightened automatically, and linear formats are not.
        fix_defects: find and replace hot and dead pixels.
        device: auto, cpu, cuda, cuda:N or mps.
        batch: frames solved at once; by default as many as suit the device.
        patch: side of the patches that large frames are cut into; smaller takes less memory.
        compile: fuse the solver with torch.compile. It takes minutes to start.
        overwrite: restore again, and replace earlier results.
        fps: frames a second of an mp4; 30 by default.
        look: for png, jpg and mp4. finished, the default, has a tone curve; plain is sRGB with clipped highlights.
        denoise: under 1 keeps some grain, down to all of it at 0; over 1, up to 4, smooths more.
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
    look: Literal["finished", "plain"] | None = None
    denoise: float = 1.0

    def __post_init__(self) -> None:
        check_method(self.method)
        if self.format not in DEPTHS:
            raise InputError(f"cannot write {self.format}; use one of {', '.join(DEPTHS)}")
        if self.depth not in (None, *DEPTHS[self.format]):
            depths = " or ".join(map(str, DEPTHS[self.format]))
            raise InputError(f"cannot write {self.format} at depth {self.depth}; use --depth {depths}")
        for name in ("exposure", "batch", "patch"):
            if getattr(self, name) is not None and not 0 < getattr(self, name) < math.inf:
                raise InputError(f"--{name} {getattr(self, name)}: must be above zero")
        if self.fps is not None and not (self.format == "mp4" and 0.1 <= self.fps <= 1000):
            raise InputError(f"--fps {self.fps}: is for --format mp4, from 0.1 to 1000; correct or drop it")
        if self.look is not None and not (self.format in PICTURES and self.look in ("finished", "plain")):
            raise InputError(f"--look {self.look}: is finished or plain, for {', '.join(PICTURES)}; correct or drop it")
        check_denoise(self.denoise)

    @property
    def _finished(self) -> bool:
        return self.format in PICTURES and self.look != "plain"

    @property
    def _bits(self) -> int:
        return self.depth or DEPTHS[self.format][0]
