"""`camsim benchmark`."""

import re
from typing import Literal

from camsim.commands.common import progress_bar, say, show_table
from camsim.errors import UsageError, check_size
from solvers.batch.options import Options
from solvers.methods.catalogue import check_method


def benchmark(
    *,
    device: str = "auto",
    camera: str = "rgbir-4x4",
    methods: str = "direct,fast,full,unrolled",
    sizes: str | None = None,
    format: Literal["png", "jpg", "mp4"] = "png",
    compile: bool = False,
) -> int:
    """Check a device's results against the CPU's, and print frames a second for each method and size.

    "in memory" is from raw codes to finished pictures. "files to files" adds reading, metering, encoding and writing.

    Args:
        device: auto, cpu, cuda, cuda:N or mps.
        camera: a camera file or preset.
        methods: names or weights files, separated by commas.
        sizes: WIDTHxHEIGHT, separated by commas; by default 720p, 1080p and 4K, or on a CPU the first two.
        format: the files that are written.
        compile: fuse each solver with torch.compile. It takes minutes to start.
    """
    names = [name.strip() for name in methods.split(",")]
    for name in names:
        check_method(name, "--methods")
    asked = [_size(text) for text in sizes.split(",")] if sizes is not None else None
    import torch

    from camsim.devices import find_device
    from camsim.model.camera import Camera
    from solvers.evaluation.benchmark import kernels_in_use, timed_method

    place, known = find_device(device), Camera.load(camera)
    on_cpu = place.type == "cpu"
    shapes = asked or [(720, 1280), (1080, 1920), (2160, 3840)][: 2 if on_cpu else 3]
    hardware = torch.cuda.get_device_name(place) if place.type == "cuda" else f"{torch.get_num_threads()} CPU threads"
    say(f"{place} ({hardware}), torch {torch.__version__}, camera {camera}")
    say(f"Kernels: {kernels_in_use(place)}")
    rows, wrong = [], []
    with progress_bar("Timing", len(names)) as update:
        for done, name in enumerate(names, 1):
            timing = timed_method(known, Options(method=name, format=format, compile=compile, device=device), shapes)
            rows += [[name, "in memory", *(f"{rate:.3g}" for rate in timing.in_memory), timing.check]]
            rows += [[name, "files to files", *(f"{rate:.3g}" for rate in timing.with_files), ""]]
            wrong += [] if timing.agrees else [name]
            update(done)
    show_table(["frames a second", "", *(f"{width}x{height}" for height, width in shapes), "against the CPU"], rows)
    if wrong:
        say(f"camsim: {place} does not give the CPU's results by {', '.join(wrong)}; use --device cpu", error=True)
    return 1 if wrong else 0


def _size(text: str) -> tuple[int, int]:
    if (found := re.fullmatch(r"\s*(\d{2,9})[xX](\d{2,9})\s*", text)) is None:
        raise UsageError(f"--sizes {text}: is not WIDTHxHEIGHT; write it as 1920x1080")
    check_size("--sizes", int(found[2]), int(found[1]))
    return int(found[2]), int(found[1])
