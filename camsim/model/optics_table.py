"""The `[optics]` table of the camera file."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from camsim.errors import MAX_KERNEL
from camsim.model.optics import MOST_LATERAL, SEIDEL, largest_shift
from camsim.model.values import Amount, Matrix, PerBand, Positive, Share, as_array
from camsim.text import Table, added


class LensTable(Table):
    defocus: Annotated[list[float], PerBand()]
    spherical: float = 0.0
    coma: float = 0.0
    astigmatism: float = 0.0
    curvature: float = 0.0
    distortion: float = 0.0

    def reach(self) -> float:
        """How far, in sensor pixels, a ray can land from its ideal place."""
        return max(map(abs, self.defocus), default=0) + sum(abs(getattr(self, term)) for term in SEIDEL)


class LateralTable(Table):
    shift: Annotated[Matrix, PerBand()]
    centre: tuple[Share, Share] = (0.5, 0.5)

    @field_validator("shift")
    @classmethod
    def _slight(cls, shift: Matrix) -> Matrix:
        if as_array(shift).size == 0 or largest_shift(shift) > MOST_LATERAL:
            raise ValueError(f"give each band's shift in the corners, at most {MOST_LATERAL} pixels: [[1], [0], [-1]]")
        return shift


class OpticsTable(Table):
    defocus: Annotated[list[Amount] | None, PerBand()] = None
    max_defocus: Positive | None = None
    gaussian: Annotated[list[Amount] | None, PerBand()] = None
    kernels: Annotated[list[Matrix] | None, PerBand()] = None
    kernel_grid: Annotated[list[list[list[Matrix]]] | None, PerBand(depth=2)] = None
    lens: LensTable | None = None
    oversample: Annotated[int, Field(ge=1, le=8)] = 1
    antialias: Annotated[float, Field(ge=0, le=4)] = 0.0
    distance: Positive | None = added(None)
    defocus_rate: float | None = added(None)
    f_number: Annotated[float, Field(ge=0.5, le=256)] | None = added(None)
    lateral: LateralTable | None = added(None)

    @field_validator("kernels", mode="before")
    @classmethod
    def _one_for_each_band(cls, kernels: Any) -> Any:
        depth, inner = 0, kernels
        while isinstance(inner, list | tuple) and inner:
            depth, inner = depth + 1, inner[0]
        if depth not in (0, 3):
            fix = "give a matrix for each band, (B, k, k)" + "; for a batch, stack a camera for each" * (depth > 3)
            raise ValueError(f"has {depth} dimensions; {fix}")
        return kernels

    @field_validator("kernels", "kernel_grid")
    @classmethod
    def _odd(cls, kernels: Any) -> Any:
        if kernels is not None:
            taps = as_array(kernels)
            if taps.ndim < 3 or any(n % 2 == 0 or n > MAX_KERNEL for n in taps.shape[-2:]):
                raise ValueError(f"kernels need odd sides of at most {MAX_KERNEL}; pad or crop them")
            if (taps.sum((-2, -1)) <= 0).any():
                raise ValueError("a kernel's taps must have a positive sum")
        return kernels

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.defocus_rate is not None and self.defocus is None and self.lens is None:
            raise ValueError("defocus_rate changes defocus or lens.defocus; give one of them")
        if self.distance is not None and self.defocus_rate is None:
            raise ValueError("distance alone says nothing of other distances; give defocus_rate too")
        widest = max(self.defocus or [0])
        if self.max_defocus is not None and widest > self.max_defocus:
            raise ValueError(f"defocus {widest} is over max_defocus; raise max_defocus")
        reach = max(widest, self.max_defocus or 0, 4 * max(self.gaussian or [0]), self.lens.reach() if self.lens else 0)
        if 2 * reach * self.oversample + 7 > MAX_KERNEL:
            raise ValueError(f"the blur needs a kernel over {MAX_KERNEL} wide; give radii in pixels")
        return self
