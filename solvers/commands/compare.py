"""`camsim compare`."""

import math
from pathlib import Path

from camsim.atomic import refuse_existing
from camsim.commands.common import Output, naming, progress_bar, say, show_table
from camsim.errors import InputError, UsageError
from solvers.choices import check_method


def compare(
    cameras: list[str],
    /,
    *,
    output: Output = Path("out/comparison"),
    lux: str = "1,30,1000",
    time: float = 0.01,
    illuminant: str = "D65",
    method: str = "auto",
    same_pixel: bool = False,
    scenes: Path | None = None,
    seed: int = 0,
    device: str = "auto",
    overwrite: bool = False,
) -> None:
    """Compare cameras from their data sheets: electrons, SNR, sharpness and colour at each light level.

    Args:
        cameras: camera files or presets with a sensor table, an f-number and curves of quantum efficiency.
            Start from `camsim presets sheet-bayer`.
        output: the folder for compare.json and compare.html.
        lux: illuminances on the scene, separated by commas.
        time: of the exposure, in seconds.
        illuminant: D65, D50, A, E, FL2, LED-B3, a temperature such as 3000K, or a curve file.
        method: restores each camera's frames: a name, a weights file, or package.module:factory.
        same_pixel: give every camera the first one's pixel, noise, levels and f-number, to compare tiles alone.
        scenes: a folder of sRGB pictures for the PSNR, with NIR partners or without. By default they are rendered.
        seed: of the noise.
        device: auto, cpu, cuda, cuda:N or mps.
        overwrite: replace earlier results.
    """
    check_method(method)
    levels, names = _levels(lux), _names(cameras)
    if time <= 0:
        raise UsageError(f"--time {time:g}: must be above zero; give seconds, such as 0.01")
    for name in ("compare.json", "compare.html"):
        refuse_existing(output / name, overwrite)
    from camsim.devices import find_device
    from camsim.io.scenes import find_scenes, read_scene
    from camsim.model.camera import Camera
    from solvers.comparison import compare as comparing
    from solvers.comparison.page import FIGURES, cell
    from solvers.methods.foreign import typed_method

    known = {name: Camera.load(source).to(find_device(device)) for name, source in names.items()}
    if same_pixel:
        first, *others = known
        for name in others:
            with naming(names[first]):
                known[name] = comparing.on_the_same_pixel(known[name], known[first])
    methods = {name: typed_method(method, camera) for name, camera in known.items()}
    pictures = [read_scene(*pair, 3 if pair[1] is None else 4) for pair in (find_scenes(scenes) if scenes else ())]
    with progress_bar("Comparing") as update:
        try:
            result = comparing.compare(
                known, levels, time, illuminant, methods, scenes=pictures, seed=seed, progress=update
            )
        except InputError as error:
            name, _, rest = str(error).partition(": ")
            raise InputError(f"{names[name]}: {rest}" if name in names else str(error)) from None
    paths, keys = (
        result.save(output),
        [key for key in FIGURES if key not in ("electrons", "sensor_snr_db", "flat_snr_db")],
    )
    show_table(
        ["Camera", "Lux", "Most electrons", *(FIGURES[key][0] for key in keys)],
        (
            [
                row["camera"],
                f"{row['lux']:g}",
                max(row["electrons"].values()),
                *(cell(row[k], FIGURES[k][1]) for k in keys),
            ]
            for row in result.rows
        ),
    )
    for name, facts in result.cameras.items():
        least = facts["lux_at_snr10"]
        usable = "never reaches 20 dB (10:1)" if least is None else f"reaches 20 dB (10:1) at {least:.3g} lux"
        say("; ".join([f"{name}: by {facts['method']}, its SNR {usable}", *facts["notes"]]) + ".")
    say(f"Wrote {paths[0]} and {paths[1]}")


def _levels(text: str) -> list[float]:
    try:
        levels = [float(part) for part in text.split(",")]
    except ValueError:
        levels = []
    if not levels or not all(0 < level < math.inf for level in levels):
        raise UsageError(f"--lux {text}: needs numbers above zero, with a point for decimals, such as 0.5,30,1000")
    return levels


def _names(sources: list[str]) -> dict[str, str]:
    """Each camera by its file's stem, or by its whole path if two share a stem."""
    stems = [Path(source).stem for source in dict.fromkeys(sources)]
    pairs = zip(stems, dict.fromkeys(sources), strict=True)
    return {stem if stems.count(stem) == 1 else source: source for stem, source in pairs}
