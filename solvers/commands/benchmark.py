"""`camsim benchmark`."""

import re

from camsim.commands.common import progress_bar, say, show_table
from camsim.errors import UsageError, check_size
from solvers.batch.options import Options
from solvers.choices import check_method


def benchmark(
    *,
    device: str = "auto",
    camera: str = "rgbir-4x4",
    methods: str = "direct,fast,full,unrolled",
    sizes: str | None = None,
    compile: bool = False,
) -> int:
    """Check a device's results against the CPU's, and print frames a second for each method and size.

    It times raw codes in memory to finished pictures in memory, so it leaves out reading and writing files.

    Args:
        device: auto, cpu, cuda, cuda:N or mps.
        camera: a camera file or preset.
        methods: names or weights files, separated by commas.
        sizes: WIDTHxHEIGHT, separated by commas; by default 720p, 1080p and 4K, or on a CPU the first two.
        compile: fuse each solver with torch.compile. It takes minutes to start.
    """
    names = [name.strip() for name in methods.split(",")]
    for name in names:
        check_method(name, "--methods")
    asked = [_size(text) for text in sizes.split(",")] if sizes is not None else None
    import torch

    from camsim.devices import find_device
    from camsim.model.camera import Camera
    from solvers.benchmark import AGREEMENT, difference_from_cpu, frames_a_second

    place, known = find_device(device), Camera.load(camera)
    on_cpu = place.type == "cpu"
    shapes = asked or [(720, 1280), (1080, 1920), (2160, 3840)][: 2 if on_cpu else 3]
    hardware = torch.cuda.get_device_name(place) if place.type == "cuda" else f"{torch.get_num_threads()} CPU threads"
    say(f"{place} ({hardware}), torch {torch.__version__}, camera {camera}")
    rows, wrong = [], []
    with progress_bar("Timing", len(names)) as update:
        for name in names:
            check = "the reference"
            if not on_cpu:
                rms, codes = difference_from_cpu(known, name, place)
                wrong += [name] * (not (rms <= AGREEMENT and codes <= 8))
                check = f"{'DIFFERS' if name in wrong else 'agrees'}: RMS {rms:.1e}, pictures within {codes} of 255"
            options = Options(method=name, compile=compile)
            rows.append([name, *(f"{frames_a_second(known, options, shape, place):.3g}" for shape in shapes), check])
            update(len(rows))
    show_table(["frames a second", *(f"{width}x{height}" for height, width in shapes), "against the CPU"], rows)
    if wrong:
        say(f"camsim: {place} does not give the CPU's results by {', '.join(wrong)}; use --device cpu", error=True)
    return 1 if wrong else 0


def _size(text: str) -> tuple[int, int]:
    if (found := re.fullmatch(r"\s*(\d{2,9})[xX](\d{2,9})\s*", text)) is None:
        raise UsageError(f"--sizes {text}: is not WIDTHxHEIGHT; write it as 1920x1080")
    check_size("--sizes", int(found[2]), int(found[1]))
    return int(found[2]), int(found[1])
