"""Time and peak memory of each method, beside the FFT floor and other libraries. Run it on a quiet machine."""

import importlib.util
import io
import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import cv2
import cyclopts
import rawpy
import tifffile
import torch
from torch.nn.functional import linear
from torch.utils.flop_counter import FlopCounterMode

import camsim
import solvers
from camsim.devices import find_device
from camsim.imaging.color import decode_srgb
from camsim.model.linear import repeat_tile
from solvers.kernels.paths import references_only
from solvers.runtime.restoration import find_solver
from training import synthetic_scenes

from common import row, seconds

PEERS = "five-ffts,opencv,kornia,libraw-AHD,libraw-DHT,demosaicnet,deepinv"
METHODS = f"{PEERS},sequential,direct,fast,full,unrolled"
# Those whose work is nearly all convolutions.
COUNTED = ("direct", "fast", "unrolled", "demosaicnet")


def frame_size(megapixels: float) -> tuple[int, int]:
    height = round((megapixels * 1e6 * 672 / 760) ** 0.5 / 8) * 8
    return height, round(megapixels * 1e6 / height / 8) * 8


def conjugate_gradient(raw: torch.Tensor, camera: camsim.Camera) -> Callable[[], object]:
    """deepinv on the proximal data step, with as many iterations as it needs to come within 2e-4 of the exact one."""
    import deepinv

    model, size = camera.linear_model(), tuple(raw.shape[2:])
    blur = deepinv.physics.BlurFFT((model.bands, *size), model.transfer.kernels[0][None], device=raw.device)
    weights = repeat_tile(model.weights.permute(2, 0, 1), size)
    # Composed by hand, because `compose` drops max_iter and tol.
    physics = deepinv.physics.LinearPhysics(
        lambda x, **_: (blur.A(x) * weights).sum(1, keepdim=True), lambda y, **_: blur.A_adjoint(y * weights)
    )
    start = solvers.restore(raw, camera, "sequential")
    exact = solvers.ExactSolve(model, size, lambda down, across: torch.ones_like(down), 1e-3)(raw, start)

    def solve(steps: int) -> torch.Tensor:
        return physics.prox_l2(start, raw, 1e3, solver="CG", max_iter=steps, tol=1e-9)

    steps = next(
        n for n in (4, 6, 8, 11, 16, 22, 32, 45, 64, 90, 128, 256) if (solve(n) - exact).norm() < 2e-4 * exact.norm()
    )
    print(f"deepinv needs {steps} iterations", file=sys.stderr)
    return lambda: solve(steps)


def libraw(raw: torch.Tensor, algorithm: str) -> Callable[[], object]:
    """Demosaicking and developing of a frame that is already unpacked."""
    codes = (raw[0, 0].clamp(0, 1) * 65535).cpu().numpy().astype("uint16")
    # DNG's tags for its version, and for an RGGB tile of 2x2.
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    tifffile.imwrite(data := io.BytesIO(), codes, photometric="cfa", extratags=tags)
    data.seek(0)
    (file := rawpy.imread(data)).unpack()
    return lambda: file.postprocess(demosaic_algorithm=rawpy.DemosaicAlgorithm[algorithm], no_auto_bright=True)


def matrix_rate(device: torch.device) -> float:
    """Operations a second in a large matrix product, in the precision that networks have on this device."""
    side, dtype = (8192, torch.float16) if device.type == "cuda" else (1536, torch.float32)
    matrix = torch.rand(side, side, device=device, dtype=dtype)
    # On AMD's processors, oneDNN uses wider vectors than torch's usual library, and is twice as fast.
    factors = [matrix, *([matrix.to_mkldnn()] if matrix.is_cpu and torch.backends.mkldnn.is_available() else [])]
    return 2 * side**3 / min(seconds(partial(linear, each, each), device) for each in factors for _ in range(12))


def operations(function: Callable[[], object]) -> int:
    """In PyTorch's own convolutions and matrix products. Winograd's need fewer, so a share can pass 100%."""
    with references_only(), FlopCounterMode(display=False) as counter:
        function()
    return counter.get_total_flops()


def job(method: str, size: tuple[int, int], camera: camsim.Camera, fused: bool) -> Callable[[], object]:
    device = camera.crosstalk.weights.device
    tile = decode_srgb(synthetic_scenes(1, len(camera.bands), size=240)[0][None]).to(device)
    raw = repeat_tile(camera(tile), size).contiguous()
    if method == "five-ffts":
        spectrum = torch.fft.rfft2(raw).repeat(1, 4, 1, 1)
        return lambda: (torch.fft.rfft2(raw), torch.fft.irfft2(spectrum, s=size))
    if method == "opencv":
        codes = (raw[0, 0].clamp(0, 1) * 65535).cpu().numpy().astype("uint16")
        return lambda: cv2.cvtColor(codes, cv2.COLOR_BayerBG2RGB_EA)
    if method.startswith("libraw-"):
        return libraw(raw, method.removeprefix("libraw-"))
    if method == "demosaicnet":
        import demosaicnet

        network, mosaic = demosaicnet.BayerDemosaick().to(device), raw.expand(-1, 3, -1, -1)
        # Whole frames would take 1.5 GB a megapixel. Its border of 31 pixels is repeated, as a user's would be.
        return lambda: [network(mosaic[:, :, top : top + 512 + 62]) for top in range(0, size[0] - 62, 512)]
    if method == "kornia":
        from kornia.color import CFA, raw_to_rgb

        return lambda: raw_to_rgb(raw, CFA.BG)
    if method == "deepinv":
        return conjugate_gradient(raw, camera)
    if method in ("scale-map", "guided"):
        scene = repeat_tile(tile, size)
        noisy = scene[:, :3] + 0.1 * torch.randn_like(scene[:, :3])
        return lambda: solvers.restore_guided(noisy, scene[:, -1:], "learned" if method == "guided" else method)
    if method in ("fuse", "transfer"):
        scene, bayer = (
            repeat_tile(tile[:, :3], size),
            camsim.Camera.load("rggb").replace(noise={"shot": 4e-3}).to(device),
        )
        mosaic, mono = bayer(scene), camsim.Noise(1e-3)(scene.mean(1, keepdim=True).roll(3, -1))
        return lambda: solvers.fuse(mosaic, mono, bayer, "auto" if method == "fuse" else method)
    solver = find_solver(method, camera, raw)
    solver = solver.compiled() if fused else solver
    return lambda: solvers.restore(raw, camera, solver)


@torch.no_grad()
def measure(method: str, megapixels: float, camera: str, device: str, fused: bool) -> tuple[float | str, ...]:
    place = find_device(device)
    function = job(method, frame_size(megapixels), camsim.Camera.load(camera).to(place), fused)
    first = seconds(function, place)
    # A long run is nearly all steady work, and need not be repeated.
    later = [seconds(function, place) for _ in range(10 if first < 1.5 else 2 if first < 8 or fused else 0)]
    host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    peak, best = torch.cuda.max_memory_allocated() if place.type == "cuda" else host, min(later, default=first)
    share = operations(function) / best / matrix_rate(place) if method in COUNTED and not fused else None
    return first, best, peak / 1e9, "" if share is None else f"{share:.0%}"


def main(
    methods: str = METHODS,
    sizes: str = "0.51",
    camera: str = "rgbir-2x2",
    device: str = "auto",
    compile: bool = False,
) -> None:
    """Each row runs in its own process, for its own peak memory. For two images: scale-map, guided, transfer, fuse."""
    row("method", "megapixels", "first frame, s", "later frames, s", "peak GB", "share of the matrix-multiply rate")
    row(*["---"] * 6)
    for megapixels in map(float, sizes.split(",")):
        for method in methods.split(","):
            if method in ("deepinv", "demosaicnet") and importlib.util.find_spec(method) is None:
                print(f"{method} is not installed: pip install '.[benchmarks]'", file=sys.stderr)
                continue
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                row(method, megapixels, *pool.submit(measure, method, megapixels, camera, device, compile).result())


if __name__ == "__main__":
    cyclopts.run(main)
