"""Restored bands as pictures to look at."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.choices import LOOKS
from camsim.devices import full_precision
from camsim.errors import InputError
from camsim.imaging.color import decode_srgb, encode_srgb, mix
from camsim.imaging.filters import quantile
from camsim.imaging.patches import strips
from camsim.model.camera import Camera, camera_tensor
from camsim.model.optics import check_scene
from camsim.model.tiles import INFRARED_NAMES
from camsim.rendering.finishing import (
    MOST_HEADROOM,
    MOST_RANGE,
    fitted_range,
    metered_range,
    tone_curve,
    tone_mapped,
    untoned,
    whitest_balance,
    with_hue,
)
from camsim.rendering.night import CELL, Night
from camsim.rendering.views import filter_responses
from camsim.torch_tools import at_least_float32

# The maximum headroom of each look.
_MAX_HEADROOM = {"plain": 1.0, "finished": MOST_HEADROOM, "tone-mapped": MOST_RANGE}


def picture_bands(bands: Sequence[str]) -> dict[str, list[int]]:
    """The bands of each picture: "" for colour or grey, "ir", and any other band by its number."""
    names = [band.upper() for band in bands]
    parts = {"": [names.index(name) for name in "RGB"] if set("RGB") <= set(names) else [0]}
    for index, name in enumerate(names):
        if index not in parts[""]:
            parts["ir" if name in INFRARED_NAMES and "ir" not in parts else f"band{index}"] = [index]
    return parts


def pick(values: Tensor, bands: list[int]) -> Tensor:
    """Select `bands` along the second dimension. The result is a view if they are consecutive."""
    if bands == list(range(bands[0], bands[0] + len(bands))):
        return values.narrow(1, bands[0], len(bands))
    return torch.stack([values[:, band] for band in bands], 1)


def guessed_balance(rgb: Tensor, finished: bool) -> Tensor:
    """White-balance gains (3,) for the finished look, or for the plain one."""
    rgb = _subsampled(rgb)
    # The gains, with green at 1, that make the brighter parts grey (a Minkowski mean).
    level = rgb.clamp_min(0)
    level = level.clamp_max(quantile(level, 0.98)).pow(3).mean((0, 2, 3)).pow(1 / 3) + 1e-9
    grey_world = (level[1] / level).clamp(0.1, 10)
    return whitest_balance(rgb, grey_world) if finished else grey_world


def colour_settings(rgb: Tensor, camera: Camera, look: str = "plain") -> tuple[Tensor, Tensor]:
    """The white balance and colour matrix: the camera's, or else a guess and the identity."""
    balance, matrix = _stated_colour(camera, rgb)
    return _guessed(rgb, look) if balance is None else balance, matrix


def _guessed(rgb: Tensor, look: str) -> Tensor:
    if look == "tone-mapped":
        # Dim areas far above the mid-tones' white level, or a lawn seen through a window would dominate the estimate.
        rgb = _subsampled(rgb)
        rgb = rgb / (1 + (rgb.mean(1, keepdim=True) / metered_range(rgb, MOST_RANGE)[0]) ** 4)
    return guessed_balance(rgb, look != "plain")


def _stated_colour(camera: Camera, like: Tensor) -> tuple[Tensor | None, Tensor]:
    def stated(tensor: Tensor | None, values: list | None) -> Tensor | None:
        if values is None:
            return None
        return (torch.tensor(values, dtype=like.dtype) if tensor is None else tensor).to(like)

    color = camera._file.color
    matrix = stated(camera._matrix, color.matrix)
    return stated(camera._white_balance, color.white_balance), torch.eye(3).to(like) if matrix is None else matrix


def metered(balanced: Tensor, look: str) -> tuple[Tensor, Tensor]:
    """The white levels metered for the mid-tones and for the highlights. In the plain look they are the same."""
    if look != "plain":
        return metered_range(_subsampled(balanced), _MAX_HEADROOM[look])
    # Automatic exposure keeps this fraction of the pixels below white, with this factor of headroom.
    kept, headroom = 0.99, 1.1
    white = quantile(_subsampled(balanced).amax(1), kept).mul(headroom).clamp_min(1e-6)
    return white, white


def exposed(levels: tuple[Tensor, Tensor], ceiling: Tensor, exposure: float | None, look: str) -> tuple[Tensor, Tensor]:
    """The gain that brings white to 1, and the tone curve's headroom.

    Args:
        levels: from `metered`.
        ceiling: from `brightest_grey`.
        exposure: the user's gain for the mid-tones, in place of the metered one.
    """
    most = _MAX_HEADROOM[look]
    if exposure is not None:
        headroom = (exposure * ceiling).clamp(1, most)
        return exposure / headroom, headroom
    white, headroom = fitted_range(*levels, ceiling, most)
    return 1 / white, headroom


def brightest_grey(responses: Tensor, gains: Tensor) -> Tensor:
    """The grey level at which the first filter clips. Anything brighter must show as white, not pink.

    `responses` is (filters, the picture's bands), and `gains` is their white balance.
    """
    return 1 / (responses / gains).sum(1).max().clamp_min(1e-6)


def displayed(part: Tensor, scale: Tensor, matrix: Tensor | None) -> Tensor:
    """A picture's bands (N, C, H, W) as linear sRGB with white at 1. Strong colours may lie outside 0 to 1.

    Args:
        scale: (N or 1, C): white balance times exposure.
        matrix: (3, 3) or (N, 3, 3), to linear sRGB.
    """
    linear = (part * scale[..., None, None]).clamp_max(1)
    return linear if matrix is None else mix(matrix, linear)


def encoded(linear: Tensor, headroom: Tensor, finished: bool) -> Tensor:
    """`displayed` values as sRGB-encoded ones, through the tone curve if the look is the finished one."""
    if not finished:
        return encode_srgb(linear.clamp(0, 1))
    tones = tone_curve(linear.clamp(0, 1), headroom)
    return with_hue(tones, linear) if linear.shape[1] == 3 else tones


@torch.no_grad()
def develop(
    image: Tensor, camera: Camera, exposure: float | None = None, *, look: str = "plain", fade: bool = False
) -> dict[str, Tensor]:
    """sRGB-encoded pictures from 0 to 1, named as by `picture_bands`.

    Args:
        image: restored bands, (N, B, H, W).
        camera: gives the white balance and colour matrix.
        exposure: a gain. By default each picture is scaled so that about 1% of it clips.
        look: "finished" adds a tone curve that rolls off the highlights, exposes for the mid-tones, and estimates
            a missing white balance from the whitest areas, where "plain" assumes a grey world.
            "tone-mapped" also brightens dark areas locally, for a high dynamic range.
        fade: fade to the IR picture in grey where there is too little light for colour, as `camsim restore` does.
    """
    _check_look(look)
    _check_exposure(exposure or None)
    check_scene(image, camera.bands)
    pictures, finished = {}, look != "plain"
    bands, responses = picture_bands(camera.bands), filter_responses(camera).to(image)
    parts, night = {name: pick(image, own) for name, own in bands.items()}, Night.of(camera) if fade else None
    judged = None if night is None else night.judged(functional.avg_pool2d(image, CELL, ceil_mode=True))
    share = 0 if judged is None else judged[:, 0].mean()

    def settings(name: str) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
        part = parts[name]
        gains, matrix = colour_settings(part, camera, look) if part.shape[1] == 3 else (part.new_ones(1), None)
        levels = metered(_subsampled(part) * gains[:, None, None], look)
        gains = gains if camera._file.color.white_balance else gains ** (1 - share)
        ceiling = brightest_grey(pick(responses, bands[name]), gains)
        return gains, matrix, *exposed(levels, ceiling, exposure or None, look)

    for name, part in parts.items():
        gains, matrix, gain, headroom = settings(name)
        if not name and night is not None and judged is not None:
            _, _, grey_gain, grey_headroom = settings("ir")
            part = night.faded(part, parts["ir"], gains[None] * gain, grey_gain.view(1, 1), judged)
            headroom = headroom.lerp(grey_headroom, share)
        if look == "tone-mapped":
            part, headroom = tone_mapped(part * (gains * gain)[:, None, None], headroom)
            gains, gain = torch.ones_like(gains), torch.ones_like(gain)
        pictures[name] = part.new_empty(part.shape)
        for rows in strips(part):
            linear = displayed(part[:, :, rows], gains[None] * gain, matrix)
            pictures[name][:, :, rows] = encoded(linear, headroom, finished)
    return pictures


class Develop(nn.Module):
    """`develop`'s colour picture, with gradients: bands (N, B, H, W) to sRGB values (N, 3, H, W) from 0 to 1.

    Gradients reach the image, and through it the camera. Each image of a batch is metered separately.

    Args:
        camera: gives the white balance and the colour matrix.
        exposure: a gain. With it nothing is metered, and a camera without a white balance gets none.
        look: as for `develop`.
    """

    def __init__(self, camera: Camera, exposure: float | None = None, look: str = "plain") -> None:
        super().__init__()
        _check_look(look)
        _check_exposure(exposure)
        if not isinstance(camera, Camera):
            raise InputError(f"Develop takes one Camera, not a {type(camera).__name__}; of a stack, pass stack[n]")
        self.camera, self.exposure, self.look = camera, exposure, look
        self._bands = picture_bands(camera.bands)[""]
        balance, matrix = _stated_colour(camera, camera_tensor(camera).detach())
        # Kept on the device, so that a call copies nothing from the host.
        self.register_buffer("_balance", None if balance is None else balance.detach(), persistent=False)
        self.register_buffer("_matrix", matrix.detach(), persistent=False)

    def forward(self, image: Tensor) -> Tensor:
        check_scene(image, self.camera.bands)
        part = at_least_float32(pick(image, self._bands))
        with full_precision(image.device):
            if self.exposure is None:
                gains, headroom = torch.vmap(lambda one: self._settings(part, one[None]))(part)
            else:
                gains, headroom = (each[None] for each in self._settings(part))
            headroom = headroom.view(-1, 1, 1, 1)
            if self.look == "tone-mapped":
                (part, headroom), gains = tone_mapped(part * gains[..., None, None], headroom), torch.ones_like(gains)
            linear = displayed(part, gains, self._colour(part)[1])
            return encoded(linear, headroom, self.look != "plain").to(image.dtype)

    def inverse(self, picture: Tensor) -> Tensor:
        """The linear bands (N, B, H, W) that develop to this picture. Clipped areas stay at white.

        Bands that the picture does not show, such as IR, are set to the mean of those that it does.
        """
        if self.exposure is None or self.look == "tone-mapped":
            raise InputError("a metered or tone-mapped picture has no inverse; state an exposure, and another look")
        check_scene(picture, [self.camera.bands[band] for band in self._bands])
        tones = at_least_float32(picture).clamp(0, 1)
        with full_precision(picture.device):
            (gains, headroom), matrix = self._settings(tones), self._colour(tones)[1]
            linear = decode_srgb(tones) if self.look == "plain" else untoned(tones, headroom)
            if matrix is not None:
                linear = mix(torch.linalg.inv_ex(matrix).inverse, linear)
            light = linear / gains[:, None, None]
        bands = range(len(self.camera.bands))
        planes = [light[:, self._bands.index(band)] if band in self._bands else light.mean(1) for band in bands]
        return torch.stack(planes, 1).to(picture.dtype)

    def _colour(self, like: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The white balance if it is known, and the matrix if the picture has colour."""
        if len(self._bands) != 3:
            return like.new_ones(1), None
        pairs = (
            (self.camera._white_balance, self._buffers["_balance"]),
            (self.camera._matrix, self._buffers["_matrix"]),
        )
        balance, matrix = (kept if given is None else given for given, kept in pairs)
        return None if balance is None else balance.to(like), None if matrix is None else matrix.to(like)

    def _settings(self, like: Tensor, one: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each band's gain, and the headroom: for the stated exposure, or metered on the single image `one`."""
        if (balance := self._colour(like)[0]) is None:
            balance = like.new_ones(3) if one is None else _guessed(one, self.look)
        responses = filter_responses(self.camera)
        ceiling = brightest_grey(pick(responses.to(like), self._bands), balance)
        levels = (ceiling, ceiling) if one is None else metered(_subsampled(one) * balance[:, None, None], self.look)
        gain, headroom = exposed(levels, ceiling, self.exposure, self.look)
        return balance * gain, headroom

    def extra_repr(self) -> str:
        return f"exposure={self.exposure}, look={self.look!r}"


def _check_exposure(exposure: float | None) -> None:
    if exposure is not None and not 0 < exposure < math.inf:
        raise InputError(f"an exposure of {exposure} gives no picture; use one above zero")


def _check_look(look: str) -> None:
    if look not in LOOKS:
        raise InputError(f"{look}: no such look; use one of {', '.join(LOOKS)}")


def _subsampled(image: Tensor) -> Tensor:
    step = max(1, int(math.sqrt(image[:, 0].numel() / 250_000))) | 1
    return image[..., ::step, ::step]
