"""The C and Triton kernels against their PyTorch references. Triton's run in its interpreter, unless there is a GPU."""

import gc
import io
import logging
import zlib

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

import solvers
from camsim.io.pictures import png
from solvers.kernels import deflate, library, triton_kernels
from solvers.kernels import operators as ops
from solvers.kernels.fusion import Fused
from solvers.kernels.lazy import Lazy
from solvers.kernels.paths import SWITCH, FastPath, references_only
from solvers.kernels.rows import Rows
from solvers.linear.polyphase import Polyphase

from helpers import camera, interpret, scene, seeded

needs_c = pytest.mark.skipif(not library.built(), reason="no compiler was found at installation")


def interpret_on_the_cpu(monkeypatch):
    """Tensors on the CPU take the GPU's path."""
    interpret(monkeypatch)
    path = FastPath("the Triton kernels", ops._example)
    monkeypatch.setitem(ops.FAST_PATHS, "cpu", (Fused, path))
    return path


@pytest.fixture(params=[*library.built(), "triton", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    """Each build of the C kernels that can run here, Triton's interpreter, and a GPU."""
    if request.param == "cuda":
        monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
        return "cuda"
    if request.param == "triton":
        monkeypatch.setattr(interpret_on_the_cpu(monkeypatch), "faults", {torch.device("cpu"): None})
    else:
        opened = library.open_library(library.built()[request.param])
        monkeypatch.setattr(library, "library", lambda: opened)
    return "cpu"


def same(function, image, *others, tolerance=2e-5):
    lazy = ops.deferred(image)
    assert isinstance(lazy, Lazy)
    (result,) = ops.computed(function(lazy, *others))
    with references_only():
        expected = function(image.float(), *others)
    torch.testing.assert_close(result, expected, rtol=0, atol=tolerance * max(1, float(expected.abs().max())))


@st.composite
def images(draw, multiple=1, channels=20):
    """Of any size and layout, and not always a whole tensor."""
    shape = [draw(st.integers(1, most)) for most in (3, channels, 24 // multiple, 72 // multiple)]
    shape[2:] = [multiple * n for n in shape[2:]]
    image = torch.randn(shape[0], shape[1] + 1, shape[2] + 2, shape[3] + 3, generator=seeded(sum(shape)))
    image = image.contiguous(memory_format=draw(st.sampled_from([torch.contiguous_format, torch.channels_last])))
    part = image[:, 1:, 1:-1, 3:]
    return part if draw(st.booleans()) else part.clone()


def drawn(device, *shape):
    return (torch.randn(shape, generator=seeded(len(shape))) / 3).to(device)


few = settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])

POINTWISE = {
    "arithmetic": lambda x: (1 - x * 2 + x[:, :1]) / (x.square() + 1),
    "roots": lambda x: (x.abs() + 0.1).sqrt() + (x.abs() + 0.1).rsqrt() + (x.abs() + 1e-3).log(),
    "exponentials": lambda x: x.clamp_max(2).exp() + ops.silu(x * 30) / 30 + ops.softplus(x, 500),
    "curves": lambda x: ops.expand(ops.compress(x) * 0.9),
    "threshold": lambda x: ops.threshold(x, x.square() - 0.5) + (x >= 0.3).to(x.dtype),
    "channels": lambda x: ops.join(ops.summed(x), ops.brightest(x), ops.select(x, [x.shape[1] - 1, 0]), x),
    "shifts": lambda x: ops.shift(ops.shift(x, 1, -2) * 2, -2, 1) + ops.shift(ops.shift(x, 0, 3), 0, -3),
    "products": lambda x: ops.sum_of_products([x, x * 2] * 4, [ops.squared_length(x) / 20, x] * 4),
    "mixing": lambda x: ops.mixed(drawn(x.device, 3, x.shape[1]), x),
    "wrapping": lambda x: ops.join(ops.wrapped(x * x[:, :1] + 1, 3), ops.wrapped(ops.shift(x, 1, 1), 3)),
    "local maximum": ops.local_maximum,
    "ragged pooling": lambda x: ops.pooled(x, 2),
    "interpolation": lambda x: ops.interpolated(x, 2)[..., 1:, :-1],
}


@pytest.mark.parametrize("name", POINTWISE)
@few
@given(image=images())
def test_operations_on_any_image(device, name, image):
    same(POINTWISE[name], image.to(device))


@few
@given(image=images(multiple=4, channels=6))
def test_changes_of_resolution(device, image):
    same(lambda x: ops.unfold(ops.join(ops.fold(ops.detail(x)), ops.fold(x * 2)) + 1), image.to(device))


@few
@given(
    image=images(multiple=2, channels=50),
    outputs=st.integers(1, 70),
    kind=st.sampled_from([(1, 1, 0, False), (3, 1, 1, False), (3, 1, 1, True), (2, 2, 0, False), (4, 2, 1, True)]),
    biased=st.booleans(),
)
def test_convolutions(device, image, outputs, kind, biased):
    (size, stride, padding, replicate), (count, inputs, height, width) = kind, image.shape
    weight, bias = drawn(device, outputs, inputs, size, size), drawn(device, outputs) if biased else None
    add = drawn(device, count, outputs, height // stride, width // stride)
    same(lambda x: ops.convolve(x, weight, bias, stride, padding, add, replicate), image.to(device))


@few
@given(image=images(channels=50))
def test_a_gated_block(device, image):
    image, (count, channels, height, width) = image.to(device), image.shape
    context, first = drawn(device, count, 5, height, width), drawn(device, channels, channels, 3, 3) / 4
    weight, bias, up = drawn(device, channels, channels + 5), drawn(device, channels), drawn(device, channels, 7, 2, 2)
    same(
        lambda x: ops.enlarge(ops.gate(ops.convolve(x, first, padding=1), context, weight, bias), up),
        image,
        tolerance=3e-4,
    )


@few
@given(image=images(channels=3), block=st.sampled_from([(2, 4), (4, 4), (6, 6), (3, 5)]), reach=st.integers(0, 6))
def test_the_polyphase_solve(device, image, block, reach):
    image = image.tile(1, 1, 16, 16)[..., : 16 + image.shape[2], : 16 + image.shape[3]].to(device)
    taps = Polyphase(drawn(device, *block, 4, block[0] + 2 * reach, block[1] + 2 * reach, image.shape[1]))
    same(lambda x: ops.mosaic(taps.periodic(x), drawn(device, 4, *block)), image)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
def test_codes_to_a_picture(device, dtype):
    codes = torch.randint(0, 256, (2, 3, 9, 301), generator=seeded()).to(device, dtype)
    tables = (torch.linspace(0, 1, library.TABLE_ENTRIES).sqrt() * torch.tensor([[255], [200]])).to(device, torch.uint8)
    for bands, matrices in ((3, drawn(device, 2, 3, 3) + 0.3), (1, None)):
        look = (drawn(device, 2, bands) + 1.5, matrices, tables)
        result = ops.develop((ops.deferred(codes)[:, :bands] - 16) / 200, *look)
        expected = ops.develop((codes[:, :bands].float() - 16) / 200, *look)
        assert result.shape == expected.shape and (result.int() - expected.int()).abs().max() <= 1


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
def test_codes_are_levelled_and_padded_in_one_pass(device, dtype):
    codes = torch.randint(0, 256, (2, 1, 9, 41), generator=seeded()).to(device, dtype)
    black = torch.tensor([8.0, 16.0], device=device).view(2, 1, 1, 1)
    same(lambda x: ops.wrapped(ops.levelled(x, black, 200 + black), 4), codes)


@pytest.mark.parametrize("method", ["direct", "fast"])
@torch.no_grad()
def test_the_frontend_joins_the_kernels_of_a_solver(device, method):
    own = camera("bggi", noise={"shot": 1e-4, "read": 1e-3}).to(device)
    raw = own(scene(4, 50, 62).to(device)) / 4
    raw[0, 0, 5, 7], raw[0, 0, 20, 9], raw[0, 0, 0, 0] = torch.nan, torch.inf, -torch.inf
    result = solvers.restore(raw, own, method, gain=[4, 4, 8, 2])
    with references_only():
        expected = solvers.restore(raw.nan_to_num(0, 1, 0), own, method, gain=[4, 4, 8, 2])
    assert result.is_contiguous() and (result - expected).abs().max() < (1e-4 if device == "cpu" else 5e-3)


@pytest.mark.parametrize(
    ("name", "method"), [("bggi", "direct"), ("rggb", "full"), ("rgbir-2x2", "fast"), ("rgbir-2x2", "unrolled")]
)
@torch.no_grad()
def test_whole_methods(device, name, method):
    own = camera(name, noise={"shot": 1e-4, "read": 1e-3}).to(device)
    raw = own(torch.cat([scene(4, 50, 62), 4 * scene(4, 50, 62, seed=1)])[:, : len(own.bands)].to(device)) / 2
    if method in ("full", "unrolled"):  # the interpreter is slow, and later steps run the same kernels as the second
        method = solvers.load_weights("full-rgb" if method == "full" else "unrolled-rgbi").to(device)
        method.steps = 2
    result = solvers.restore(raw, own, method, gain=2)
    with references_only():
        expected = solvers.restore(raw, own, method, gain=2)
    assert (result - expected).abs().max() < (2e-5 if device == "cpu" else 5e-3)


@pytest.mark.parametrize("name", ["direct-rgbi", "fast-rgbi"])
@torch.no_grad()
def test_a_hook_on_a_solver_sees_tensors(name):
    solver, seen = solvers.load_weights(name), []
    solver.register_forward_hook(lambda _, problem, image: seen.extend([problem[0].raw, image]))
    result = solvers.restore(torch.rand(1, 1, 64, 64), camera(), solver, gain=2)
    assert type(seen[0]) is torch.Tensor and torch.equal(seen[1], 2 * result)


@needs_c
@pytest.mark.parametrize("gradient", ["backprop", "implicit"])
def test_a_frozen_scheme_loses_no_gradient_to_the_kernels(gradient):
    priors = [solvers.TotalVariation(3), solvers.Bilateral(3)]
    scheme = solvers.PrimalDual(solvers.Direct(3), priors, 3, gradient=gradient).requires_grad_(False)
    raw = torch.rand(1, 1, 20, 24, generator=seeded()).requires_grad_()

    def slope():
        return torch.autograd.grad(solvers.restore(raw, camera("rggb"), scheme).square().sum(), raw)[0]

    with references_only():
        expected = slope()
    torch.testing.assert_close(slope(), expected, rtol=1e-3, atol=1e-3)


@needs_c
@pytest.mark.parametrize("threads", [2, 3, 7])
@torch.no_grad()
def test_threads_change_nothing(threads, monkeypatch):
    module, raw = solvers.prepare(camera(), "fast"), torch.rand(2, 1, 530, 270)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    alone = module(raw)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    assert torch.equal(module(raw), alone)


@pytest.mark.parametrize("place", ["cpu", "meta"])
@torch.no_grad()
def test_a_frame_leaves_no_tensor_to_the_garbage_collector(place):
    module, raw = solvers.prepare(camera().to(place), "unrolled"), torch.rand(1, 1, 64, 64, device=place) * 2
    module(raw)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        module(raw)
        gc.collect()
        assert not [each for each in gc.garbage if type(each) in (torch.Tensor, Rows, Fused)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


@pytest.mark.parametrize(
    ("method", "architecture"), [("direct", 80), ("fast", 86), ("fast", 87), ("full", 89), ("unrolled", 90)]
)
@torch.no_grad()
def test_triton_compiles_what_a_frame_launches(method, architecture, monkeypatch, tmp_path):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    launched, launch = {}, torch.ops.camsim.fused

    def record(text, tensors, numbers, sizes):
        outputs = launch(text, tensors, numbers, sizes)
        launched[text] = triton_kernels.kernel_arguments([*tensors, *outputs], numbers, sizes)
        return outputs

    monkeypatch.setattr(torch.ops.camsim, "fused", record)
    solvers.restore(torch.empty(1, 1, 1080, 1920, device="meta"), camera().to("meta"), method)
    assert launched
    # These two have many kernels, which are much alike and take two seconds each.
    for text, arguments in list(launched.items())[:: 6 if method in ("full", "unrolled") else 1]:
        kernel = triton_kernels.compiled(text)
        named = dict(zip(kernel.arg_names, arguments, strict=True))
        # As at a launch, a stride of 1 is built in.
        fixed = {name: value for name, value in named.items() if name == "INDEX" or (type(value) is int and value == 1)}
        types = {name: "constexpr" if name in fixed else triton.runtime.jit.mangle_type(v) for name, v in named.items()}
        source = triton.compiler.ASTSource(kernel, types, fixed)
        assert triton.compile(source, target=GPUTarget("cuda", architecture, 32)).asm["cubin"]


def broken(device):
    raise OSError("it would not load\nand more")


@pytest.mark.parametrize(
    ("example", "cause"),
    [
        (broken, "it would not load"),
        (lambda _: [torch.tensor(float(isinstance(ops.deferred(torch.ones(1, 1, 1, 1)), Lazy)))], "other values"),
    ],
)
def test_a_path_that_fails_its_check_is_dropped_with_one_note(example, cause, monkeypatch, caplog):
    monkeypatch.setitem(ops.FAST_PATHS, "cpu", (Rows, FastPath("the C kernels", example)))
    raw = torch.rand(1, 1, 64, 64)
    with caplog.at_level(logging.WARNING, "camsim"):
        results = [solvers.restore(raw, camera(), "fast") for _ in range(2)]
    with references_only():
        assert torch.equal(results[1], solvers.restore(raw, camera(), "fast"))
    assert len(caplog.messages) == 1 and cause in caplog.messages[0] and "more" not in caplog.messages[0]


def test_without_a_compiler_the_note_says_how_to_get_the_kernels(monkeypatch, caplog):
    monkeypatch.setattr(library, "built", dict)
    monkeypatch.setattr(library, "library", library.library.__wrapped__)
    assert not FastPath("the C kernels", ops._example).works(torch.device("cpu"))
    assert "add gcc or clang" in caplog.text


def test_the_interpreter_passes_the_check_at_first_use(monkeypatch):
    assert interpret_on_the_cpu(monkeypatch).works(torch.device("cpu"))


@needs_c
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::torch.jit.TracerWarning")
def test_what_kernels_cannot_follow_takes_the_reference(monkeypatch):
    image, sites = torch.rand(1, 3, 8, 8), torch.rand(3, 2, 2)
    assert isinstance(ops.deferred(image), Rows)
    assert isinstance(ops.deferred(image, sites.clone().requires_grad_()), torch.Tensor)
    traced = torch.jit.trace(lambda x: ops.mosaic(x, sites), image)
    torch.testing.assert_close(traced(2 * image), 2 * ops.mosaic(image, sites))
    with torch.autograd.forward_ad.dual_level():
        dual = ops.mosaic(torch.autograd.forward_ad.make_dual(image, image), sites)
        torch.testing.assert_close(*torch.autograd.forward_ad.unpack_dual(dual))
    monkeypatch.setenv(SWITCH, "off")
    assert ops.deferred(image) is image


PICTURES = {
    "noise": lambda rng, shape: rng.integers(0, 256, shape),
    "flat": lambda rng, shape: np.zeros(shape),
    "specks": lambda rng, shape: rng.integers(0, 256, shape) * (rng.random(shape) < 0.002),  # runs of every length
    "skewed": lambda rng, shape: rng.geometric(0.6, shape),  # Huffman's own codes would be too long
}


@pytest.mark.parametrize("kind", PICTURES)
@pytest.mark.parametrize("build", library.built())
def test_another_decoder_reads_the_png_as_it_was(build, kind, monkeypatch):
    opened, rng = library.open_library(library.built()[build]), np.random.default_rng(0)
    monkeypatch.setattr(library, "library", lambda: opened)
    assert deflate.C_DEFLATE.works(torch.device("cpu"))
    sizes = [(1, 1), (1, 70), (70, 1), (700, 300), (2, 200_000), *rng.integers(2, 60, (6, 2))]
    for size in sizes:
        for channels, dtype in ((1, np.uint8), (3, np.uint8), (1, np.uint16)):
            samples = (PICTURES[kind](rng, (*size, channels)) * (1 if dtype == np.uint8 else 251)).astype(dtype)
            data = png.encode_png(samples, deflate.deflated)
            assert np.array_equal(np.asarray(Image.open(io.BytesIO(data))).reshape(samples.shape), samples)
            # Decoders stop at the last pixel, so the stream's end and its checksum are checked apart.
            assert len(zlib.decompress(data[41:-16])) == samples.nbytes + size[0] and png.is_whole_png(data)


@needs_c
def test_a_png_is_no_larger_than_the_references():
    noisy = scene(3, 256, 256)[0].permute(1, 2, 0) * 200 + 2 * torch.rand(256, 256, 3, generator=seeded(0))
    for samples in (noisy.to(torch.uint8).numpy(), np.full((1080, 1920, 3), 9, np.uint8)):
        assert len(png.encode_png(samples, deflate.deflated)) < len(png.encode_png(samples))
