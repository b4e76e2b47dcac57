import json
import socket
import subprocess
import sys
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch

from camsim import Camera, Transfer, metrics
from camsim.imaging.color import decode_srgb, encode_srgb
from camsim.rendering.synthetic import random_scene, texture
from solvers.kernels import triton_kernels, triton_source

GRID = np.arange(400.0, 701, 10)


@cache
def _scene(size, seed):
    rng = np.random.default_rng(seed)
    shapes = random_scene(rng, max(size // 2, 24))
    shapes = np.stack([cv2.resize(plane, (size, size), interpolation=cv2.INTER_CUBIC) for plane in shapes])
    shapes = 0.15 * shapes + 0.7 * shapes[:3].mean(0) + 0.08
    return decode_srgb(torch.from_numpy(shapes * (1 + 0.04 * texture(rng, size, size))).clamp(0, 1))[None]


def scene(bands=4, height=64, width=None, seed=0):
    """A linear scene whose bands share their detail, as a photograph's do."""
    width = width or height
    return _scene(max(height, width), seed)[:, :bands, :height, :width].clone()


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def decibels(image, truth):
    return float(metrics.psnr(encode_srgb(image.clamp(0, 1)), encode_srgb(truth.clamp(0, 1))).mean())


def camera(name="rgbir-2x2", **tables):
    return Camera.load(name).replace(**tables)


def mono(**sensor):
    """Half of all photons become electrons."""
    curves = {"unit": "qe", "wavelengths": GRID.tolist(), "filters": {"Y": [0.5] * len(GRID)}}
    sensor = {"pitch": 4.0, "full_well": 5000, "read_noise": 3.0} | sensor
    return Camera(bands=["Y"], cfa={"tile": ["Y"]}, optics={"f_number": 1.4}, sensor=sensor, curves=curves)


def write_pgm(path, codes, largest):
    header = f"P5\n# a comment\n{codes.shape[1]} {codes.shape[0]}\n{largest}\n".encode()
    path.write_bytes(header + codes.astype(">u2" if largest > 255 else "u1").tobytes())


def directional_error(loss, parameters, step=1e-6):
    """The relative gap between autograd and a central difference, along a random direction."""
    parameters = list(parameters)
    gradients = torch.autograd.grad(loss(), parameters, materialize_grads=True)
    moves = [p.detach().abs() * g.sign() * torch.rand_like(p) for p, g in zip(parameters, gradients, strict=True)]
    slope, values = sum((g * m).sum() for g, m in zip(gradients, moves, strict=True)), []
    with torch.no_grad():
        for amount in (step, -2 * step, step):
            for parameter, move in zip(parameters, moves, strict=True):
                parameter.add_(amount * move)
            values.append(loss())
    return float(abs((values[0] - values[1]) / (2 * step) / slope - 1))


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    subprocess.run(
        [sys.executable, *launcher, "-m", "camsim", *map(str, arguments)], check=True, timeout=200, capture_output=True
    )


def records(folder):
    return [json.loads(line) for path in Path(folder).glob("report*") for line in path.read_text().splitlines()]


def interpret(monkeypatch):
    """Triton's kernels run in its interpreter."""
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    interpreted = cache(lambda text: interpreter.InterpretedFunction(triton_kernels.python_function(text)))
    monkeypatch.setattr(triton_kernels, "compiled", interpreted)
    # The interpreter takes as long for a small block as for a large one.
    monkeypatch.setattr(triton_source, "_BLOCK_PIXELS", 4096)
    monkeypatch.setattr(triton_source, "_BLOCK_VALUES", 1 << 17)
    monkeypatch.setattr(triton_kernels, "kernel_of", cache(triton_source.Kernel))
    monkeypatch.setattr(triton_kernels, "python_function", cache(triton_kernels.python_function.__wrapped__))


def circulant(kernel, size):
    """The dense matrix of a periodic convolution, built by shifting."""
    eye = torch.eye(size[0] * size[1], dtype=torch.float64).view(-1, *size)
    taps = ((y, x) for y in range(kernel.shape[0]) for x in range(kernel.shape[1]))
    return (
        sum(kernel[y, x] * eye.roll((y - kernel.shape[0] // 2, x - kernel.shape[1] // 2), (1, 2)) for y, x in taps)
        .flatten(1)
        .T
    )


def correlated_prior(size, bands=3):
    """A scene made by filtering white noise across space and bands: its spectrum, and its dense covariance."""
    taps = torch.randn(bands, bands, 3, 3, dtype=torch.float64)

    def spectrum(down, across):
        gain = Transfer((taps.flatten(0, 1),))(down.flatten(), across).unflatten(0, (bands, bands))
        return torch.einsum("bkyx,ckyx->bcyx", gain, gain.conj())

    root = torch.cat([torch.cat([circulant(kernel, size) for kernel in row], 1) for row in taps])
    return spectrum, root @ root.T
