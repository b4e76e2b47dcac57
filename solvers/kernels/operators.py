"""The operations that solves and networks are made of.

Each is plain PyTorch, which is its reference. Given a `Lazy` image, it adds to that image's program instead.
"""

from collections.abc import Callable, Sequence
from functools import reduce, wraps
from operator import add as plus
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn import functional

from camsim.imaging.color import mix
from camsim.imaging.filters import box_filter, halved
from camsim.model.linear import repeat_tile
from camsim.rendering.developing import displayed
from camsim.rendering.finishing import with_hue
from camsim.torch_tools import add_product, channels_last
from solvers.kernels.fusion import Fused
from solvers.kernels.lazy import Lazy, Operation
from solvers.kernels.library import TABLE_ENTRIES
from solvers.kernels.paths import FastPath, are_plain
from solvers.kernels.rows import Rows

# The square of the level under which `compress` is linear. Less stretches the deepest shadows more, noise included.
# The shipped weights were trained with this value, so changing it needs retraining.
_KNEE = 1e-4


def deferred(image: Tensor, *others: Any) -> Tensor:
    """`image` as a `Lazy` one, if the kernels support it and `others`, the tensors and modules used with it."""
    if not isinstance(image, Tensor) or image.device.type not in FAST_PATHS:
        return image
    kind, path = FAST_PATHS[image.device.type]
    usable = image.dtype in (torch.float32, torch.uint8, torch.uint16) and image.ndim == 4 and are_plain(image, *others)
    return cast(Tensor, kind.of(image)) if usable and image.numel() and path.works(image.device) else image


def computed(*images: Any) -> list[Tensor]:
    """The images as tensors."""
    pending = [image for image in images if isinstance(image, Lazy)]
    results = iter(pending[0].compute(pending) if pending else ())
    return [next(results) if isinstance(image, Lazy) else image for image in images]


def like(image: Any, model: Tensor) -> Tensor:
    """`image` as a `Lazy` one, if `model` is."""
    return cast(Tensor, model.of(image)) if isinstance(model, Lazy) else image


def as_given(result: Any, image: Any) -> Tensor:
    """`result`, computed unless `image`, which it was made from, is lazy too."""
    return result if isinstance(image, Lazy) else computed(result)[0]


def fused(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Makes a function of an image run as one pass. It gives a tensor for a tensor, and a lazy image for a lazy one."""

    @wraps(function)
    def run(image: Tensor, *others: Any) -> Tensor:
        return as_given(function(deferred(image, *others), *others), image)

    return run


def gather(image: Any, down: Tensor, across: Tensor) -> Any:
    """The rows `down` and the columns `across` of the image."""
    if isinstance(image, Lazy):
        return image.gathered(down, across)
    return image.index_select(-1, across).index_select(-2, down)


def shift(image: Any, down: int, right: int) -> Any:
    """Each pixel takes the value of the one that far down and right of it, or zero if there is none."""
    if isinstance(image, Lazy):
        return image.shifted(down, right, replicate=False)
    padded = functional.pad(image, (max(-right, 0), max(right, 0), max(-down, 0), max(down, 0)))
    return padded.narrow(2, max(down, 0), image.shape[2]).narrow(3, max(right, 0), image.shape[3])


def wrapped(image: Any, reach: int) -> Any:
    """The image with `reach` more pixels on every side, taken from the opposite side."""
    height, width = image.shape[-2:]
    if isinstance(image, Lazy):
        return image.wrapped((height + 2 * reach, width + 2 * reach), -reach)
    if reach <= min(height, width):  # circular padding cannot wrap more than once
        return functional.pad(image, (reach,) * 4, "circular")
    return gather(image, *(torch.arange(-reach, n + reach, device=image.device) % n for n in (height, width)))


def sum_of_products(images: Sequence[Any], factors: Sequence[Any]) -> Any:
    """The sum of each image times its factor, which is an image or a tensor. The first product has the sum's shape."""
    if isinstance(images[0], Lazy):
        return images[0].sum_of_products(images, factors)
    total = images[0] * factors[0]
    for pair in zip(images[1:], factors[1:], strict=True):
        total = add_product(total, *pair)
    return total


def squared_length(*images: Any) -> Any:
    """(N, 1, H, W): the sum of the squares of all channels of the images."""
    if not isinstance(images[0], Lazy):
        return sum_of_products(images, images).sum(1, keepdim=True)
    channels = [channel for image in images for channel in planes(image).split(1, 1)]
    return sum_of_products(channels, channels)


def mixed(matrix: Tensor, image: Any) -> Any:
    """`matrix`, (outputs, inputs), times each pixel's channels."""
    if not isinstance(image, Lazy):
        return mix(matrix, image)
    return sum_of_products(planes(image).split(1, 1), matrix.to(image.dtype)[..., None].split(1, 1))


def join(*parts: Any) -> Any:
    """Concatenate channels, channels last. A part with one sample is broadcast over the batch."""
    if lazy := [part for part in parts if isinstance(part, Lazy)]:
        return lazy[0].joined([lazy[0].of(part) for part in parts])
    count = reduce(torch.sym_max, [part.shape[0] for part in parts])
    return torch.cat([part.permute(0, 2, 3, 1).expand(count, -1, -1, -1) for part in parts], 3).permute(0, 3, 1, 2)


def select(image: Any, channels: Sequence[int]) -> Any:
    """The given channels of the image, in that order."""
    if isinstance(image, Lazy):
        return image.joined([image.narrow(1, channel, 1) for channel in channels])
    return torch.cat([image.narrow(-3, channel, 1) for channel in channels], -3)


def summed(image: Any, run: int | None = None) -> Any:
    """The sum of all channels, or of each run of that many."""
    run = run or image.shape[1]
    if isinstance(image, Lazy):
        return image.joined([reduce(plus, part.split(1, 1)) for part in planes(image).split(run, 1)])
    return image.unflatten(1, (-1, run)).sum(2)


def brightest(image: Any) -> Any:
    """The largest of all channels."""
    return reduce(Lazy.clamp_min, planes(image).split(1, 1)) if isinstance(image, Lazy) else image.amax(1, keepdim=True)


def planes(features: Any) -> Any:
    """The same values. `Rows` of a few channels are laid out as planes, which fill vectors better."""
    return features.copied(planar=True) if isinstance(features, Rows) and not features.planar else features


def fold(image: Any) -> Any:
    """Full-resolution planes as channels at half resolution, channels last."""
    if isinstance(image, Lazy):
        return image.folded()
    return channels_last(functional.pixel_unshuffle(image.contiguous(), 2))


def unfold(features: Any) -> Any:
    """The inverse of `fold`."""
    return features.unfolded() if isinstance(features, Lazy) else functional.pixel_shuffle(features, 2)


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
    if isinstance(features, Fused):
        edge = padding if replicate else 0
        return _with_bias(convolve(features.for_convolution(edge), weight, None, stride, padding - edge), bias, add)
    weight, bias = weight.to(features.dtype), None if bias is None else bias.to(features.dtype)
    if replicate:
        features, padding = functional.pad(features, (padding,) * 4, "replicate"), 0
    if weight.shape[2:] == (1, 1) and stride == 1:  # CPUs run a matrix product much faster
        result = functional.linear(features.permute(0, 2, 3, 1), weight.flatten(1), bias).permute(0, 3, 1, 2)
    else:
        result = functional.conv2d(features, weight, bias, stride, padding)
    return result if add is None else result.add_(add)


def enlarge(features: Any, weight: Tensor, bias: Tensor | None = None, add: Tensor | None = None) -> Any:
    """A transposed convolution with a 2x2 kernel and a stride of 2, plus `add`."""
    if isinstance(features, Rows):
        return features.convolved(weight.permute(2, 3, 1, 0)[:, :, :, None, None], (1, 1), False, bias=bias, add=add)
    if isinstance(features, Fused):
        return _with_bias(enlarge(features.for_convolution(), weight), bias, add)
    bias = None if bias is None else bias.to(features.dtype)
    result = functional.conv_transpose2d(features, weight.to(features.dtype), bias, 2)
    return result if add is None else result.add_(add)


def _with_bias(convolved: Tensor, bias: Tensor | None, add: Tensor | None) -> Fused:
    """cuDNN would add the bias in a pass of its own, so it is left to the next kernel."""
    result = Fused.of(convolved) if bias is None else Fused.of(convolved) + bias[:, None, None]
    return result if add is None else result + add


def pooled(image: Any, side: int) -> Any:
    """Average pooling over squares of `side`. A square cut short by the edge averages the pixels that it has."""
    if isinstance(image, Lazy):
        whole = image.size[0] % side == 0 and image.size[1] % side == 0
        return image.pooled(side) if whole else image.of(pooled(computed(image)[0], side))
    if image.is_cpu and side in (2, 4):
        return halved(image) if side == 2 else halved(halved(image))
    return functional.avg_pool2d(image, side, ceil_mode=True)


def interpolated(image: Any, scale: int) -> Any:
    """Bilinear upscaling by `scale`."""
    if isinstance(image, Lazy):
        return image.interpolated(scale)
    return functional.interpolate(image, scale_factor=scale, mode="bilinear")


def detail(image: Any, scale: int = 4) -> Any:
    """The image minus a version of it that is smooth over `scale` pixels."""
    return image - interpolated(pooled(image, scale), scale)


def local_maximum(image: Any) -> Any:
    """(N, 1, H, W): the maximum over all channels and 3x3 pixels, then smoothed over 3x3."""
    if not isinstance(image, Lazy):
        return box_filter(functional.max_pool2d(brightest(image), 3, 1, 1), 3)
    image = brightest(image)
    for combine in (Lazy.clamp_min, plus):
        for down, right in ((1, 0), (0, 1)):
            image = reduce(combine, [image.shifted(step * down, step * right, replicate=True) for step in (-1, 0, 1)])
    return image / 9


def tiled(sites: Tensor, image: Any) -> Any:
    """`sites`, (B, rows, columns), repeated over the image."""
    size = (image.shape[2], image.shape[3])
    return image.of(sites[None]).wrapped(size, 0) if isinstance(image, Lazy) else repeat_tile(sites, size)[None]


@fused
def mosaic(image: Any, sites: Tensor) -> Any:
    """(N, 1, H, W): the sum of each pixel's bands, weighted by its place in the tile of `sites`."""
    return sum_of_products(planes(image).split(1, 1), tiled(sites, image).split(1, 1))


def levelled(codes: Tensor, black: Tensor, span: Tensor) -> Tensor:
    """Codes of any type as floats, with black at 0, and white and all above it at 1. Lazy, where the kernels run."""
    return ((deferred(codes, black, span).to(torch.float32) - black) / span).clamp_max(1)


def without_nans(image: Any) -> Any:
    """NaN and minus infinity become 0, and infinity becomes 1."""
    return image.map(Operation.FINITE) if isinstance(image, Lazy) else image.nan_to_num(0, 1, 0)


def silu(features: Any) -> Any:
    return features.map(Operation.SILU) if isinstance(features, Lazy) else functional.silu(features)


def softplus(values: Any, sharpness: float) -> Any:
    if isinstance(values, Lazy):
        return values.clamp_min(0) + ((values.abs() * -sharpness).exp() + 1).log() / sharpness
    return functional.softplus(values, beta=sharpness)


def compress(linear: Any) -> Any:
    """A smooth, odd square root: noise and detail become comparable in shadows and highlights."""
    if isinstance(linear, Lazy):
        return linear.map(Operation.COMPRESS, _KNEE)
    return linear * (linear * linear + _KNEE).rsqrt().sqrt()


def expand(values: Any) -> Any:
    """The inverse of `compress`."""
    if isinstance(values, Lazy):
        return values.map(Operation.EXPAND, _KNEE)
    # With v = x / (x^2 + knee)^(1/4), the quadratic in x^2 gives x = v sqrt(v^2 / 2 + sqrt(v^4 / 4 + knee)).
    half = values * values * 0.5
    return values * (half + (half * half + _KNEE).sqrt()).sqrt()


def threshold(responses: Any, thresholds: Any) -> Any:
    """relu(responses - thresholds) - relu(-thresholds).

    Each threshold follows the local noise. The second term is the output for a zero response. Subtracting it gives a
    flat area no correction at all, so skies show neither a grid nor a change of colour.
    """
    if isinstance(responses, Lazy):
        return responses.map(Operation.THRESHOLD, thresholds)
    return torch.maximum(responses - thresholds.clamp_min(0), thresholds.clamp_max(0))


def gate(responses: Any, context: Any, weight: Tensor, bias: Tensor) -> Any:
    """responses * sigmoid(logits). `weight`, (C, C + context), maps their log energy and the context to the logits.

    A channel's energy is its mean magnitude over 3x3 pixels.
    """
    # Added to energies before their logarithm, so responses well under it all look alike. A change needs retraining.
    least_energy = 1e-2
    if isinstance(responses, Lazy):
        logits = convolve(join(responses.log_energy(least_energy), context), weight[..., None, None], bias)
        return responses.map(Operation.GATE, logits)
    width = responses.shape[1]
    # A convolution, not `avg_pool2d`: that is slower, and its padded backward pass is wrong on CUDA in some releases.
    box = torch.full((width, 1, 3, 3), 1 / 9, dtype=responses.dtype, device=responses.device)
    energy = functional.conv2d(responses.abs(), box, box.new_full((width,), least_energy), padding=1, groups=width)
    logits = convolve(context, weight[:, width:, None, None], bias)
    return responses * (logits + convolve(energy.log(), weight[:, :width, None, None])).sigmoid()


def develop(image: Any, gains: Tensor, matrices: Tensor | None, tables: Tensor, keeps_hue: bool = False) -> Tensor:
    """Linear bands as an 8-bit picture, (N, H, W, C). See `displayed` for `gains` and `matrices`.

    Args:
        tables: (N, `TABLE_ENTRIES`): the code for each of that many levels from 0 to 1.
        keeps_hue: see `with_hue`.
    """
    if isinstance(image, Lazy):
        return image.developed(gains, matrices, tables, keeps_hue)
    linear = displayed(image, gains, matrices)
    places = (linear * tables.shape[1]).long().clamp_(0, tables.shape[1] - 1)
    codes = tables.gather(1, places.flatten(1)).view(image.shape)
    codes = (with_hue(codes.float(), linear) + 0.5).to(torch.uint8) if keeps_hue else codes
    return codes.permute(0, 2, 3, 1).contiguous()


def _example(device: torch.device) -> list[Tensor]:
    """The self-test: every kind of operation, at a size that is no multiple of the vector width or the tile size."""
    generator = torch.Generator().manual_seed(0)

    def drawn(*shape: int) -> Tensor:
        return (torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32) / 3).to(device)

    lines, tables = torch.arange(28, device=device) // 3, torch.arange(TABLE_ENTRIES, device=device) // 256
    image = deferred(drawn(2, 3, 12, 28))
    values = compress(image)
    features = convolve(join(fold(detail(values)), pooled(image, 2)), drawn(20, 15, 1, 1), drawn(20))
    responses = gate(convolve(features, drawn(20, 20, 3, 3), padding=1), silu(features), drawn(20, 40), drawn(20))
    coarse = threshold(convolve(responses, drawn(8, 20, 2, 2), stride=2), pooled(features, 2)[:, :8])
    correction = unfold(enlarge(coarse, drawn(8, 12, 2, 2), add=features[:, :12]))
    others = (
        softplus(shift(gather(image, lines[:12], lines), 1, -2), 2.0).sqrt()
        + (mosaic(image, drawn(3, 2, 3)).abs() + 1).rsqrt()
    )
    smoothed = sum_of_products(
        [wrapped(mixed(drawn(3, 3), image), 1)[..., 2:, :-2], image], [squared_length(image), values]
    )
    picture = develop(image, drawn(2, 3) + 1, drawn(2, 3, 3), tables.to(torch.uint8).expand(2, -1), True)
    return [*computed(expand(values + correction / 8), others, without_nans(smoothed)), picture]


C_KERNELS, TRITON_KERNELS = FastPath("the C kernels", _example), FastPath("the Triton kernels", _example)
#: For each type of device, its kind of lazy image.
FAST_PATHS: dict[str, tuple[type[Lazy], FastPath]] = {
    "cpu": (Rows, C_KERNELS),
    "cuda": (Fused, TRITON_KERNELS),
    "meta": (Fused, TRITON_KERNELS),
}
