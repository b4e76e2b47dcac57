"""Blur: modules that hold a point-spread function, and `Optics`, which applies them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn import functional

from camsim.errors import MAX_KERNEL, InputError, check_tensor
from camsim.imaging.patches import Patch, cut, map_patches
from camsim.model.linear import Transfer, fast_size, frequencies, lens_gain
from camsim.model.psf import airy_psf, disk_psf, gaussian_psf, lens_psf, unit_sum
from camsim.torch_tools import module_list

Field = tuple[float, float]
SEIDEL = ("spherical", "coma", "astigmatism", "curvature", "distortion")

#: If the blur varies across the frame, the longer side is split into this many patches.
FIELD_PATCHES = 12
#: The largest shift that `LateralColour` may have, in sensor pixels, and the lobes of its Lanczos kernel.
MOST_LATERAL, _LOBES = 24, 3


def parameter(values: Tensor | ArrayLike) -> Tensor:
    """`values` as a parameter, frozen until `requires_grad_()`. A tensor that requires gradients is returned as is."""
    if isinstance(values, Tensor) and values.requires_grad:
        return values
    tensor = values.detach().clone() if isinstance(values, Tensor) else torch.tensor(values)
    return nn.Parameter(tensor if tensor.is_floating_point() else tensor.float(), requires_grad=False)


class Stage(nn.Module):
    """A part of a camera. Any of its values may be set to an external tensor, such as a network's output."""

    def __setattr__(self, name: str, value: Any) -> None:
        from_elsewhere = isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
        if from_elsewhere and (name in self._parameters or (value.requires_grad and name not in self._buffers)):
            self._parameters.pop(name, None)
            vars(self).pop(name, None)
            self.register_buffer(name, value)
        else:
            super().__setattr__(name, value)


class Blur(Stage):
    """One cause of blur. Called alone, it blurs (N, B, H, W) with mirrored borders."""

    varies = False

    def psf(self, scale: int = 1, field: Field = (0, 0), size: tuple[int, int] = (1, 1)) -> Tensor:
        """(B, k, k) kernels on a grid `scale` times finer than the sensor, at `field` of a `size` frame."""
        raise NotImplementedError

    def forward(self, scene: Tensor) -> Tensor:
        return Optics([self])(scene)

    @classmethod
    def _together(cls, blurs: Sequence[Self], scale: int, bands: int) -> Tensor:
        return stack_kernels([blur.psf(scale).expand(bands, -1, -1) for blur in blurs])


class DiskBlur(Blur):
    """Defocus. `radius` is (B,) in sensor pixels, and is clamped to `limit`, which sets the kernel's size."""

    def __init__(self, radius: Sequence[float] | Tensor, limit: float | None = None) -> None:
        super().__init__()
        self.radius = parameter(radius)
        self.limit = limit or float(self.radius.detach().max()) + 1

    def psf(self, scale: int = 1, field: Field = (0, 0), size: tuple[int, int] = (1, 1)) -> Tensor:
        return disk_psf(self.radius.clamp_max(self.limit) * scale, _width(self.limit * scale))

    @classmethod
    def _together(cls, blurs: Sequence[Self], scale: int, bands: int) -> Tensor:
        if cls is not DiskBlur:  # a subclass may have its own `psf`
            return super()._together(blurs, scale, bands)
        radii = torch.stack([blur.radius.clamp_max(blur.limit).expand(bands) for blur in blurs])
        return disk_psf(radii.flatten() * scale, _width(max(b.limit for b in blurs) * scale)).unflatten(0, radii.shape)


class GaussianBlur(Blur):
    """`sigma` is (B,) in sensor pixels."""

    def __init__(self, sigma: Sequence[float] | Tensor) -> None:
        super().__init__()
        self.sigma = parameter(sigma)
        self.limit = 4 * float(self.sigma.detach().max()) + 1

    def psf(self, scale: int = 1, field: Field = (0, 0), size: tuple[int, int] = (1, 1)) -> Tensor:
        return gaussian_psf(self.sigma * scale, _width(self.limit * scale))

    @classmethod
    def _together(cls, blurs: Sequence[Self], scale: int, bands: int) -> Tensor:
        if cls is not GaussianBlur:
            return super()._together(blurs, scale, bands)
        sigmas = torch.stack([blur.sigma.expand(bands) for blur in blurs])
        size = _width(max(blur.limit for blur in blurs) * scale)
        return gaussian_psf(sigmas.flatten() * scale, size).unflatten(0, sigmas.shape)


class DiffractionBlur(Blur):
    """The Airy pattern of a perfect round lens, for each band at its own wavelength.

    Args:
        f_number: learnable.
        pitch: of the sensor's pixels, in micrometres; learnable.
        wavelengths: (B,) in nanometres.
    """

    wavelengths: Tensor

    def __init__(self, f_number: float | Tensor, pitch: float | Tensor, wavelengths: Sequence[float]) -> None:
        super().__init__()
        # The camera's `Sensor` shares these two parameters.
        self.f_number, self.pitch = (v if isinstance(v, nn.Parameter) else parameter(v) for v in (f_number, pitch))
        self.register_buffer("wavelengths", torch.tensor(wavelengths, dtype=self.pitch.dtype), persistent=False)
        # The kernel's radius, in approximate Airy ring spacings. The faint tail beyond it wraps around into the kernel.
        rings = 4
        self.limit = rings * float((self.f_number / self.pitch).detach()) * max(wavelengths) / 1000 + 2

    def psf(self, scale: int = 1, field: Field = (0, 0), size: tuple[int, int] = (1, 1)) -> Tensor:
        widths = self.wavelengths / 1000 * self.f_number / self.pitch
        return airy_psf(widths * scale, _width(min(self.limit, MAX_KERNEL / 2) * scale))


class KernelBlur(Blur):
    """Measured kernels, each the image of a point, in scene pixels; they are scaled to sum to 1.

    `taps` is (B, k, k), or (rows, columns, B, k, k) for the centres of a grid of equal cells over the
    frame, between which kernels are interpolated.
    """

    def __init__(self, taps: Tensor | ArrayLike) -> None:
        super().__init__()
        self.taps = parameter(taps)
        self.varies = self.taps.ndim == 5

    def psf(self, scale: int = 1, field: Field = (0, 0), size: tuple[int, int] = (1, 1)) -> Tensor:
        taps = unit_sum(self.taps)
        if self.varies:
            for point, length in zip(field, size, strict=True):
                place = (point * math.hypot(*size) / 2 / length + 0.5) * len(taps) - 0.5
                place = min(max(place, 0), len(taps) - 1)
                taps = torch.lerp(taps[int(place)], taps[math.ceil(place)], place % 1)
        return taps


class LensBlur(Blur):
    """Signed defocus per band, (B,), and five Seidel terms that the bands share. See `lens_psf`."""

    varies = True

    def __init__(self, defocus: Sequence[float] | Tensor, seidel: Sequence[float] | Tensor) -> None:
        super().__init__()
        self.defocus, self.seidel = parameter(defocus), parameter(seidel)
        self.limit = float((self.defocus.abs().max() + self.seidel.abs().sum()).detach()) + 1

    def psf(self, scale: int = 1, field: Field = (0, 0), size: tuple[int, int] = (1, 1)) -> Tensor:
        return lens_psf(self.defocus * scale, self.seidel * scale, field, _width(self.limit * scale))


class LateralColour(Blur):
    """Lateral chromatic aberration: each band is shifted outwards by s0 r + s1 r^3 + ... sensor pixels.

    Args:
        shift: (B, terms), learnable. The radius r is 1 at the corner that is furthest from `centre`.
        centre: the optical centre, as fractions of the frame's width and height.
    """

    varies = True

    def __init__(self, shift: Tensor | ArrayLike, centre: Sequence[float] = (0.5, 0.5)) -> None:
        super().__init__()
        self.shift, self.centre = parameter(shift), tuple(centre)
        self.limit = largest_shift(self.shift.tolist())
        # How far a learned term may grow before the kernel cuts it off.
        self.largest_term = float(self.shift.detach().abs().max()) + 1

    def psf(self, scale: int = 1, field: Field = (0, 0), size: tuple[int, int] = (1, 1)) -> Tensor:
        shares = self.centre[::-1]
        furthest = math.hypot(*(max(share, 1 - share) * n for share, n in zip(shares, size, strict=True)))
        place = [
            (point * math.hypot(*size) / 2 + (0.5 - share) * n) / furthest
            for point, share, n in zip(field, shares, size, strict=True)
        ]
        outward = sum(term * math.hypot(*place) ** (2 * power) for power, term in enumerate(self.shift.unbind(1)))
        reach = math.ceil(self.limit * scale) + _LOBES - 1
        taps = torch.arange(-reach, reach + 1, device=self.shift.device, dtype=self.shift.dtype)
        # A Lanczos kernel shifts by a fraction of a pixel with little blur.
        down, across = (taps - scale * part * torch.as_tensor(outward)[:, None] for part in place)
        down, across = (torch.sinc(x) * torch.sinc(x / _LOBES) * (x.abs() < _LOBES) for x in (down, across))
        return unit_sum(down[:, :, None] * across[:, None])


def largest_shift(shift: Sequence[Sequence[float]]) -> float:
    """The largest shift that `LateralColour` makes anywhere in the frame, in sensor pixels."""
    radii = [step / 16 for step in range(17)]
    return max(abs(sum(term * r ** (2 * n + 1) for n, term in enumerate(band))) for band in shift for r in radii)


class Optics(nn.Module):
    """Blur each band, then sample: (N, B, H, W) -> (N, B, H / oversample, W / oversample).

    Borders are mirrored. See `Transfer` for `oversample` and `antialias`.
    """

    def __init__(self, blurs: Sequence[Blur] = (), oversample: int = 1, antialias: float = 0.0) -> None:
        super().__init__()
        self.blurs = module_list(blurs)
        self.oversample, self.antialias = oversample, antialias

    @property
    def varies(self) -> bool:
        """Whether the blur changes across the frame."""
        return any(blur.varies for blur in self.blurs)

    def transfer(self, field: Field = (0, 0), size: tuple[int, int] = (1, 1)) -> Transfer:
        kernels = tuple(blur.psf(self.oversample, field, size) for blur in self.blurs)
        return Transfer(kernels, self.oversample, self.antialias)

    def forward(self, scene: Tensor) -> Tensor:
        return self._blurred(scene, self.oversample)[..., :: self.oversample, :: self.oversample]

    def _blurred(self, scene: Tensor, step: int) -> Tensor:
        """Blur a scene that has `step` pixels per sensor pixel, without downsampling it."""
        size = (scene.shape[-2], scene.shape[-1])

        def blurred(patch: Patch) -> Tensor:
            transfer = self.transfer(patch.field, size)
            if step in (1, self.oversample):
                return convolve(patch.crop(scene), transfer, step)
            return convolve(patch.crop(scene), Transfer((finer_kernels(transfer, step, scene),)))

        if not self.varies:
            return blurred(Patch.whole())
        core = field_pitch(size)
        return map_patches(blurred, cut(size, core, self.transfer().reach * step, core))


def finer_kernels(transfer: Transfer, scale: int, like: Tensor) -> Tensor:
    """(B or 1, k, k): the blur and the pixel's aperture, on a grid `scale` times finer than the sensor's."""
    reach = min((transfer.reach + 1) * scale, MAX_KERNEL // 2)
    each = torch.fft.fftfreq(2 * reach + 1, 1 / scale, device=like.device, dtype=like.dtype)
    # Above the Nyquist frequency of the blur's own grid, its response is held constant.
    known = each.clamp(-transfer.oversample / 2, transfer.oversample / 2)
    axis = torch.sinc(each) / torch.sinc(each / scale) * torch.cos(math.pi * transfer.antialias * each)
    return torch.fft.ifft2(lens_gain(transfer, known, known, axis[:, None] * axis)).real.roll((reach, reach), (1, 2))


def check_scene(scene: Tensor, bands: Sequence[str]) -> None:
    check_tensor(scene, "the scene")
    if scene.ndim != 4 or scene.shape[1] != len(bands) or not scene.is_floating_point():
        raise InputError(
            f"the scene is {scene.dtype} {tuple(scene.shape)}; pass floats of (N, {len(bands)}, H, W), "
            f"one channel for each of {', '.join(bands)}"
        )


def stack_kernels(kernels: Sequence[Tensor]) -> Tensor:
    """Stack kernels of any odd sizes along a new first dimension, centred and zero-padded to the largest."""
    height, width = (max(kernel.shape[axis] for kernel in kernels) for axis in (-2, -1))
    margins = [((width - k.shape[-1]) // 2,) * 2 + ((height - k.shape[-2]) // 2,) * 2 for k in kernels]
    return torch.stack([functional.pad(k, rim) if any(rim) else k for k, rim in zip(kernels, margins, strict=True)])


def field_pitch(size: tuple[int, int]) -> int:
    """The distance between the places where a varying blur is evaluated."""
    return max(32, math.ceil(max(size) / FIELD_PATCHES))


def convolve(scene: Tensor, transfer: Transfer, step: int | None = None) -> Tensor:
    """Blur (N, B, H, W), with mirrored borders. `step` is scene pixels per sensor pixel; by default, `oversample`."""
    if transfer.sharp:
        return scene
    for kernel in transfer.kernels:
        if len(kernel) not in (1, scene.shape[-3]):
            raise InputError(f"the blur has {len(kernel)} bands but the scene has {scene.shape[-3]}")
    step = step or transfer.oversample
    # The aperture and anti-alias filter are applied as frequency responses, so their kernels have long, faint tails.
    margin = transfer.reach * step + (16 if transfer.oversample > 1 or transfer.antialias else 0)
    return fourier_filter(scene, transfer, margin, step)


def baseband(scene: Tensor, oversample: int) -> Tensor:
    """The target of restoration: the scene, ideally low-passed and sampled at the sensor's pixels."""
    if oversample == 1:
        return scene

    def low_pass(*axes: Tensor) -> Tensor:
        down, across = ((0.5 - f.abs()).mul(1e5).clamp(-0.5, 0.5) + 0.5 for f in axes)
        return down[:, None] * across

    return fourier_filter(scene, low_pass, 16 * oversample, oversample)[..., ::oversample, ::oversample]


def fourier_filter(image: Tensor, gain: Callable[[Tensor, Tensor], Tensor], margin: int, step: int = 1) -> Tensor:
    """Filter with `margin` mirrored pixels around. `gain(down, across)` takes cycles per `step` pixels."""
    padded = mirror(image, margin)
    size = (padded.shape[-2], padded.shape[-1])
    filtered = torch.fft.irfft2(torch.fft.rfft2(padded) * gain(*frequencies(size, image, 1 / step)), s=size)
    return filtered[..., margin : margin + image.shape[-2], margin : margin + image.shape[-1]]


def mirror(image: Tensor, margin: int) -> Tensor:
    """Pad by reflection to a fast FFT size, by at least `margin` on each side. `margin` may exceed the image."""
    for axis in (-2, -1):
        length = image.shape[axis]
        cycle = max(2 * length - 2, 1)
        index = (torch.arange(fast_size(length + 2 * margin, 2), device=image.device) - margin) % cycle
        image = image.index_select(axis, torch.minimum(index, cycle - index))
    return image


def _width(radius: float) -> int:
    return 2 * math.ceil(radius - 0.5) + 1
