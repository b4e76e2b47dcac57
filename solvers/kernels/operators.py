"""The operations that solves and networks are made of.

Each is plain PyTorch, which is its reference. Given `Rows`, it adds to a program for the C kernels instead. On a GPU,
those that lie between convolutions run as one Triton kernel each.
"""

from functools import reduce
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from camsim.imaging.filters import halved, smooth
from camsim.model.linear import repeat_tile
from camsim.transforms import add_product, channels_last
from solvers.kernels import rows
from solvers.kernels.library import Kind, Operation
from solvers.kernels.paths import FastPath, are_plain
from solvers.kernels.rows import Rows, Stage

# The shipped weights were trained with these, so a change needs training again.
# The square of the level under which `compress` is linear. Less stretches the deepest shadows more, noise and all.
_KNEE = 1e-4
# Added to energies before their logarithm. Responses well under it all look alike.
_LEAST_ENERGY = 1e-2


def streamed(image: Tensor, *others: Tensor | nn.Module | float | None) -> Tensor:
    """`image` as `Rows`, if the C kernels can take both it and the `others` that it will meet. See `computed`."""
    usable = isinstance(image, Tensor) and image.is_cpu and image.dtype in (torch.float32, torch.uint8, torch.uint16)
    if usable and are_plain(image, *others) and image.numel() and C_KERNELS.works(image.device):
        return cast(Tensor, Rows.of(image))
    return image


def computed(*images: Tensor) -> list[Tensor]:
    """The images as tensors."""
    pending: list[Any] = [image for image in images if isinstance(image, Rows)]
    results = iter(rows.compute(pending) if pending else ())
    return [next(results) if isinstance(image, Rows) else image for image in images]


def like(image: Tensor, model: Tensor) -> Tensor:
    """`image` as `Rows`, if `model` is."""
    return cast(Tensor, Rows.of(image)) if isinstance(model, Rows) else image


def gather(image: Any, down: Tensor, across: Tensor) -> Any:
    """Those rows and columns."""
    if isinstance(image, Rows):
        source = image.views[0].stage
        plain = image.shape[1:] == (source.channels, *source.size) and set(source.tensors) == {"data"}
        return Rows.of(source.tensors["data"] if plain else rows.compute([image])[0], down, across)
    return image.index_select(-1, across).index_select(-2, down)


def join(*parts: Any) -> Any:
    """Concatenate channels, channels last."""
    if any(isinstance(part, Rows) for part in parts):
        each = [Rows.of(part) for part in parts]
        assert len({part.size for part in each}) == 1
        return Rows(tuple(view for part in each for view in part.views), max(map(len, each)), each[0].size)
    return torch.cat([part.permute(0, 2, 3, 1) for part in parts], 3).permute(0, 3, 1, 2)


def planes(features: Any) -> Any:
    """The same values. `Rows` of a few channels are laid out as planes, which fill vectors better."""
    return features.copied(planar=True) if isinstance(features, Rows) else features


def fold(image: Any) -> Any:
    """Full-resolution planes as channels at half resolution, channels last."""
    if isinstance(image, Rows):
        size, views = (image.size[0] // 2, image.size[1] // 2), image.within_limit().views
        stage = Stage(Kind.COPY, size, 4 * image.shape[1], True, views, window=(2, 2), stride=(2, 2))
        return Rows.made_by(stage, len(image))
    return channels_last(functional.pixel_unshuffle(image.contiguous(), 2))


def unfold(features: Any) -> Any:
    """The inverse of `fold`."""
    if isinstance(features, Rows):
        size, view = (2 * features.size[0], 2 * features.size[1]), features.as_view(planar=False)
        return Rows.made_by(Stage(Kind.COPY, size, view.channels // 4, True, (view,), block=(2, 2)), len(features))
    return functional.pixel_shuffle(features, 2)


def convolve(
    features: Any,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: int = 1,
    padding: int = 0,
    add: Tensor | None = None,
    replicate: bool = False,
) -> Any:
    """`conv2d`, plus `add`, in the precision of `features`. Padding is by zeros, or `replicate`s the edges."""
    if isinstance(features, Rows):
        if weight.shape[2:] == (3, 3) and (stride, padding) == (1, 1) and bias is None and not replicate:
            return features.by_winograd(weight, add)
        features, taps = features.bordered(replicate) if padding else features, weight.permute(0, 2, 3, 1)[None, None]
        return features.convolved(taps, (stride, stride), False, padding, bias=bias, add=add)
    weight, bias = weight.to(features.dtype), None if bias is None else bias.to(features.dtype)
    if replicate:
        features, padding = functional.pad(features, (padding,) * 4, "replicate"), 0
    if weight.shape[2:] == (1, 1) and stride == 1:  # CPUs run a matrix product much faster
        result = functional.linear(features.permute(0, 2, 3, 1), weight.flatten(1), bias).permute(0, 3, 1, 2)
    else:
        result = functional.conv2d(features, weight, bias, stride, padding)
    return result if add is None else result.add_(add)


def enlarge(features: Any, weight: Tensor, bias: Tensor | None = None, add: Tensor | None = None) -> Any:
    """A transposed convolution that makes a 2x2 of each pixel, plus `add`."""
    if isinstance(features, Rows):
        return features.convolved(weight.permute(2, 3, 1, 0)[:, :, :, None, None], (1, 1), False, bias=bias, add=add)
    bias = None if bias is None else bias.to(features.dtype)
    result = functional.conv_transpose2d(features, weight.to(features.dtype), bias, 2)
    return result if add is None else result.add_(add)


def pooled(image: Any, side: int) -> Any:
    """The mean of each square of that side; at an edge that cuts it short, of what there is."""
    if isinstance(image, Rows):
        if image.size[0] % side or image.size[1] % side:
            return Rows.of(pooled(rows.compute([image])[0], side))
        planar = image.views[0].stage.planar
        return image.convolved(_for_each_channel(torch.full((1, 1, side, side), side**-2), image), (side, side), planar)
    if image.is_cpu and side in (2, 4):
        return halved(image) if side == 2 else halved(halved(image))
    return functional.avg_pool2d(image, side, ceil_mode=True)


def detail(image: Any, scale: int = 4) -> Any:
    """The image minus a version of it that is smooth over `scale` pixels."""
    coarse = pooled(image, scale)
    if not isinstance(coarse, Rows):
        return image - functional.interpolate(coarse, scale_factor=scale, mode="bilinear")
    places = (torch.arange(scale) + 0.5) / scale - 0.5
    line = (1 - (places[:, None] - torch.arange(-1, 2)).abs()).clamp_min(0)
    taps = _for_each_channel(line[:, None, :, None] * line[:, None], image)
    return image - coarse.bordered(replicated=True).convolved(taps, (1, 1), True, 1)


def _for_each_channel(taps: Tensor, image: Rows) -> Tensor:
    """(block rows, block columns, window rows, window columns) as `Rows.convolved` takes them."""
    return taps[:, :, None, :, :, None] * torch.eye(image.shape[1])[:, None, None]


def local_maximum(image: Any) -> Any:
    """(N, 1, H, W): the largest value of any channel within a pixel, smoothed over 3x3."""
    if not isinstance(image, Rows):
        return smooth(functional.max_pool2d(image.amax(1, keepdim=True), 3, 1, 1), 3)
    brightest = reduce(Rows.clamp_min, image.copied(planar=True).split(1, 1)).bordered(replicated=True)
    around = brightest.convolved(torch.eye(9).view(1, 1, 9, 3, 3, 1), (1, 1), True, 1)
    nearby = reduce(Rows.clamp_min, around.split(1, 1)).bordered(replicated=True)
    return nearby.convolved(torch.full((1, 1, 1, 3, 3, 1), 1 / 9), (1, 1), True, 1)


def tiled(sites: Tensor, image: Any) -> Any:
    """`sites`, (B, rows, columns), repeated over the image."""
    height, width = image.shape[2:]
    if isinstance(image, Rows):
        return Rows.of(repeat_tile(sites, (sites.shape[1], width))[None], torch.arange(height) % sites.shape[1])
    return repeat_tile(sites, (height, width))[None]


def mosaic(image: Any, sites: Tensor) -> Any:
    """(N, 1, H, W): the sum of each pixel's bands, weighted by its place in the tile of `sites`."""
    if isinstance(image, Rows):
        return reduce(Rows.__add__, (image * tiled(sites, image)).split(1, 1))
    (first, *bands), (weight, *weights) = image.split(1, 1), tiled(sites, image).split(1, 1)
    raw = first * weight
    for band, weight in zip(bands, weights, strict=True):
        raw = add_product(raw, band, weight)
    return raw


def silu(features: Any) -> Any:
    return features.map(Operation.SILU) if isinstance(features, Rows) else functional.silu(features)


def compress(linear: Any) -> Any:
    """A smooth, odd square root: noise and detail become comparable in shadows and highlights."""
    if isinstance(linear, Rows):
        return linear.map(Operation.COMPRESS, constant=_KNEE)
    return linear * (linear * linear + _KNEE).rsqrt().sqrt()


def expand(values: Any) -> Any:
    """The inverse of `compress`."""
    if isinstance(values, Rows):
        return values.map(Operation.EXPAND, constant=_KNEE)
    # With v = x / (x^2 + knee)^(1/4), the quadratic in x^2 gives x = v sqrt(v^2 / 2 + sqrt(v^4 / 4 + knee)).
    half = values * values * 0.5
    return values * (half + (half * half + _KNEE).sqrt()).sqrt()


def threshold(responses: Any, thresholds: Any) -> Any:
    """relu(responses - thresholds) - relu(-thresholds).

    Each threshold follows the local noise. Taking away the response to nothing means that a flat area gets no
    correction at all, so skies show neither a grid nor a change of colour.
    """
    if isinstance(responses, Rows):
        return responses.map(Operation.THRESHOLD, thresholds)
    return torch.maximum(responses - thresholds.clamp_min(0), thresholds.clamp_max(0))


def gate(responses: Any, context: Any, weight: Tensor, bias: Tensor) -> Any:
    """responses * sigmoid(logits), which `weight`, (C, C + context), makes from their log energy and the context."""
    if isinstance(responses, Rows):
        source = Rows((responses.as_view(planar=False),), len(responses), responses.size).bordered(False)
        stage = Stage(Kind.ENERGY, source.size, source.shape[1], False, source.views, constant=_LEAST_ENERGY)
        stage.window, stage.padding = (3, 3), (1, 1)
        inputs = join(Rows.made_by(stage, len(source)), context)
        return responses.map(Operation.GATE, convolve(inputs, weight[..., None, None], bias))
    width = responses.shape[1]
    # A convolution, not `avg_pool2d`: that is slower, and its padded backward pass is wrong on CUDA in some releases.
    box = torch.full((width, 1, 3, 3), 1 / 9, dtype=responses.dtype, device=responses.device)
    energy = functional.conv2d(responses.abs(), box, box.new_full((width,), _LEAST_ENERGY), padding=1, groups=width)
    logits = convolve(context, weight[:, width:, None, None], bias)
    return responses * (logits + convolve(energy.log(), weight[:, :width, None, None])).sigmoid()


def _example(device: torch.device) -> list[Tensor]:
    """Every kind of stage, at a size that fills neither vectors nor tiles."""
    generator = torch.Generator().manual_seed(0)

    def drawn(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32) / 3

    image = streamed(drawn(2, 3, 12, 28))
    values = compress(image)
    features = convolve(join(fold(detail(values)), pooled(image, 2)), drawn(20, 15, 1, 1), drawn(20))
    responses = gate(convolve(features, drawn(20, 20, 3, 3), padding=1), silu(features), drawn(20, 40), drawn(20))
    coarse = threshold(convolve(responses, drawn(8, 20, 2, 2), stride=2), pooled(features, 2)[:, :8])
    correction = unfold(enlarge(coarse, drawn(8, 12, 2, 2), add=features[:, :12]))
    return computed(expand(values + correction / 8), (mosaic(image, drawn(3, 2, 3)).abs() + 1).log().rsqrt())


C_KERNELS = FastPath("the C kernels", _example)
