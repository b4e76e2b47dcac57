"""`camsim compare` and `camsim tolerance`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from camsim.atomic import refuse_existing
from camsim.commands.common import Output, naming, progress_bar, say, show_table
from camsim.errors import InputError, UsageError
from solvers.methods.catalogue import check_method

if TYPE_CHECKING:
    from torch import Tensor

    from camsim.io.spectra.cubes import Cube


def compare(
    cameras: list[str],
    /,
    *,
    output: Output = Path("out/comparison"),
    lux: str = "1,30,1000",
    time: float = 0.01,
    fixed_time: bool = False,
    illuminant: str = "D65",
    method: str = "auto",
    same_pixel: bool = False,
    scenes: Path | None = None,
    tune: int = 0,
    tune_on: Path | None = None,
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
        time: the longest exposure, in seconds. It is cut for each camera so that white does not clip.
        fixed_time: keep --time, even where white clips.
        illuminant: D65, D50, A, E, FL2, LED-B3, a temperature such as 3000K, or a curve file.
        method: restores each camera's frames: a name, a weights file, or package.module:factory.
        same_pixel: give every camera the first one's pixel, noise, levels and lens, to compare tiles alone.
        scenes: a folder for the PSNR: sRGB pictures, with NIR partners or without, or spectral cubes. By default they
            are rendered.
        tune: first fit the method to each camera for this many steps, so that it favours none; 70 or so.
        tune_on: a folder of other scenes to fit it on. By default they are rendered.
        seed: of the noise.
        device: auto, cpu, cuda, cuda:N or mps.
        overwrite: replace earlier results.
    """
    check_method(method)
    levels, names = _levels(lux), _names(cameras)
    if time <= 0:
        raise UsageError(f"--time {time:g}: must be above zero; give seconds, such as 0.01")
    if tune < 0 or (tune_on and not tune):
        raise UsageError("--tune is a number of steps, which --tune-on needs; give one above zero")
    for name in ("compare.json", "compare.html"):
        refuse_existing(output / name, overwrite)
    from camsim.devices import find_device
    from camsim.model.camera import Camera
    from solvers.evaluation import compare as comparing
    from solvers.evaluation.page import FIGURES, cell
    from solvers.methods.adapters import typed_method
    from training.design.tuning import tuned

    known = {name: Camera.load(source).to(find_device(device)) for name, source in names.items()}
    if same_pixel:
        first, *others = known
        for name in others:
            has_blur = known[first].file.optics.plain().keys() - {"f_number"}
            if has_blur and not comparing.shares_blur(known[name], known[first]):
                say(f"{name}: has bands that {first} lacks, so it gets that f-number, but not that blur", error=True)
            with naming(names[first]):
                known[name] = comparing.on_the_same_pixel(known[name], known[first])
    methods = {name: typed_method(method, camera) for name, camera in known.items()}
    pictures, lights = _scenes(scenes), [{"lux": level, "time": time, "illuminant": illuminant} for level in levels]
    for name, camera in known.items() if tune else ():
        with naming(names[name]), progress_bar(f"Tuning for {name}") as update:
            methods[name] = tuned(camera, methods[name], lights, tune, _scenes(tune_on), seed, fixed_time, update)
    with progress_bar("Comparing") as update:
        try:
            result = comparing.compare(
                known,
                levels,
                time,
                illuminant,
                methods,
                scenes=pictures,
                seed=seed,
                fixed_time=fixed_time,
                progress=update,
            )
        except InputError as error:
            name, _, rest = str(error).partition(": ")
            raise InputError(f"{names[name]}: {rest}" if name in names else str(error)) from None
    paths, left_out = result.save(output), ("electrons", "sensor_snr_db", "flat_snr_db")
    keys = [key for key in FIGURES if key not in left_out and any(row[key] is not None for row in result.rows)]
    rows = []
    for row in result.rows:
        figures = [cell(row[key], FIGURES[key][1]) for key in keys]
        rows.append([row["camera"], f"{row['lux']:g}", max(row["electrons"].values()), *figures])
    show_table(["Camera", "Lux", "Most electrons", *(FIGURES[key][0] for key in keys)], rows)
    for name, facts in result.cameras.items():
        least = facts["lux_at_snr10"]
        usable = "never reaches 20 dB (10:1)" if least is None else f"reaches 20 dB (10:1) at {least:.3g} lux"
        say("; ".join([f"{name}: by {facts['method']}, its SNR {usable}", *facts["notes"]]) + ".")
    say(f"Wrote {paths[0]} and {paths[1]}")


def tolerance(
    camera: str,
    /,
    *,
    output: Output = Path("out/tolerance.json"),
    edges: float = 0.0,
    focus: float = 0.0,
    leak: float = 0.0,
    ir_leak: float = 0.0,
    require: list[str] | None = None,
    units: int = 50,
    lux: float = 1000.0,
    time: float = 0.01,
    illuminant: str = "D65",
    method: str = "direct",
    scenes: Path | None = None,
    seed: int = 0,
    device: str = "auto",
    overwrite: bool = False,
) -> None:
    """Find how much units of a camera vary, and how many meet your limits, with and without calibrating each.

    Args:
        camera: a camera file or preset, as for compare.
        output: a JSON file of every unit's figures.
        edges: the standard deviation of each dye's edges, in nanometres.
        focus: that of the sensor's distance from the lens, in micrometres.
        leak: that of the leak between pixels, as a share of itself.
        ir_leak: likewise of the infrared that each filter passes.
        require: a limit, such as 'delta_e<3' or 'psnr>30'; repeat it for more.
        units: how many to simulate.
        lux: the illuminance on the scene.
        time: the longest exposure, in seconds.
        illuminant: as for compare.
        method: as for compare.
        scenes: as for compare.
        seed: of the units and of the noise.
        device: auto, cpu, cuda, cuda:N or mps.
        overwrite: replace an earlier result.
    """
    check_method(method)
    refuse_existing(output, overwrite, camera)
    import numpy as np

    from camsim.devices import find_device
    from camsim.model.camera import Camera
    from solvers.methods.adapters import typed_method
    from training import design

    spread = design.Spread.check({"edges": edges, "focus": focus, "leak": leak, "ir_leak": ir_leak}, "the spread")
    known, light = Camera.load(camera).to(find_device(device)), {"lux": lux, "time": time, "illuminant": illuminant}
    options: dict[str, Any] = {"method": typed_method(method, known), "scenes": _scenes(scenes)}
    with naming(camera), progress_bar("Measuring units") as update:
        result = design.tolerance(
            known, spread, require or (), light=light, units=units, seed=seed, progress=update, **options
        )
    result.save(output)
    yields, rows = result.yields(), []
    for key, nominal in result.nominal.items():
        for state, measured in result.units.items():
            values = [row[key] for row in measured]
            met = f"{yields[state][key]:.0%}" if key in result.limits else ""
            rows.append([key, state, nominal, np.mean(values), np.std(values, ddof=1), min(values), max(values), met])
    show_table(["Figure", "Units", "As designed", "Mean", "Deviation", "Least", "Most", "Within its limit"], rows)
    if result.limits:
        shares = " and ".join(f"{each['all']:.0%} {state}" for state, each in yields.items())
        say(f"Of {units} units, the yield is {shares}; so few units leave it uncertain by up to {units**-0.5:.0%}.")
    for key, (low, high) in result.limits.items():
        if not low <= result.nominal[key] <= high:
            say(f"The design itself misses the limit on {key}, by {method} at {lux:g} lux.")
    say(f"Wrote {output}")


def _scenes(folder: Path | None) -> "list[Tensor | Cube]":
    from camsim.io.scenes import find_scenes, is_cube, read_scene
    from camsim.io.spectra.cubes import read_cube

    return [
        read_cube(path) if is_cube(path) else read_scene(path, partner, 3 if partner is None else 4)
        for path, partner in (find_scenes(folder) if folder else ())
    ]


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
