"""The `camsim` entry point. Each package owns its commands, which are imported only when run."""

import atexit
import gc
import math
import os
import sys
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from camsim.choices import DASH
from camsim.errors import InputError, UsageError
from camsim.host import keep_freed_memory

_COMMANDS = {
    "demo": ("solvers.commands.demo", "Render, capture and restore a scene; needs no data."),
    "samples": ("camsim.commands.samples", "Write rendered raw frames and scenes to try the guides on."),
    "inspect": ("camsim.commands.inspect", "Work out what a raw file is, and draft its camera file."),
    "restore": ("solvers.commands.restore", "Raw frames to sharp, clean colour and IR."),
    "simulate": ("camsim.commands.simulate", "Scenes to raw frames, through a camera."),
    "presets": ("camsim.commands.presets", "List the built-in cameras, or write one to a file."),
    "guide": ("solvers.commands.guide", "Clean an image with the help of another: NIR, flash, day, RGB."),
    "fuse": ("solvers.commands.fuse", "Improve a colour frame with a mono camera's frame."),
    "export": ("solvers.commands.export", "Write direct or fast for one camera as an ONNX model."),
    "benchmark": ("solvers.commands.benchmark", "Check a device against the CPU, and time each method on it."),
    "train": ("training.commands.train", "Train or fine-tune a solver from a recipe."),
    "evaluate": ("solvers.commands.evaluate", "Score methods on scenes, through a camera."),
    "compare": ("training.commands.compare", "Cameras from their data sheets, side by side at each light level."),
    "tolerance": ("training.commands.compare", "How units of a camera vary, and how many meet your limits."),
    "recipes": ("training.commands.recipes", "List the built-in recipes, or write one to a file."),
}
_CALIBRATE, _DESIGN = "training.commands.calibrate", "training.commands.design"
_CALIBRATIONS = {
    "pair": (f"{_CALIBRATE}.colour", "IR leaks and noise, from one view with and without an IR-cut filter."),
    "curves": (f"{_CALIBRATE}.colour", "Crosstalk, from spectral response curves."),
    "chart": (f"{_CALIBRATE}.colour", "White balance and colour matrix, from a 24-patch chart."),
    "noise": (f"{_CALIBRATE}.sensor", "Black level, noise, defects and shading, from dark and flat frames."),
    "target": (f"{_CALIBRATE}.optics", "Write the printable target for `calibrate psf`."),
    "psf": (f"{_CALIBRATE}.optics", "Blur across the field and a lens model, from frames of the target."),
    "lens": (f"{_CALIBRATE}.optics", "Blur, f-number and fall-off, from a Zemax or CODE V file."),
    "blur": (f"{_CALIBRATE}.optics", "The lens's blur and MTF, from ordinary frames."),
    "defocus": (f"{_CALIBRATE}.optics", "The IR band's extra defocus, from an ordinary frame."),
}
_DESIGNS = {
    "camera": (_DESIGN, "Any camera's layout, filters, defocus and f-number, within limits of manufacture."),
    "cfa": (_DESIGN, "A filter layout."),
    "defocus": (_DESIGN, "Defocus in place of an anti-aliasing filter."),
    "sensitivity": (_DESIGN, "Spectral sensitivity curves."),
    "joint": (_DESIGN, "Layout, curves and defocus together, through a solver."),
}


def _usable_number(kind: object, value: object) -> None:
    if (isinstance(value, float) and not math.isfinite(value)) or (isinstance(value, int) and abs(value) >= 2**63):
        raise ValueError("It is not a number that can be worked with; give a finite one of a usual size.")


def build() -> App:
    app = App(
        name="camsim",
        help="Differentiable cameras, raw restoration and camera design.",
        suppress_keyboard_interrupt=False,
        default_parameter=Parameter(negative=(), validator=_usable_number),
    )
    _add_commands(app, _COMMANDS)
    for name, summary, commands in (
        ("calibrate", "Measure a real camera, and update its file.", _CALIBRATIONS),
        ("design", "Design a camera by autograd.", _DESIGNS),
    ):
        _add_commands(app.command(App(name=name, help=summary, sort_key=len(_COMMANDS))), commands)
    return app


def _add_commands(app: App, commands: dict[str, tuple[str, str]]) -> None:
    """`commands` gives each one's module and summary. Its function has the command's name."""
    for order, (name, (module, summary)) in enumerate(commands.items()):
        app.command(f"{module}:{name}", name=name, help=summary, sort_key=order)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 1 for bad input or failed frames, and 2 for bad usage."""
    keep_freed_memory()
    atexit.register(gc.freeze)  # saves a third of a second of collecting torch's objects at exit
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")  # or OpenCV logs a bad file next to our own error message
    # NumPy's matrices are small here. Its threads would spin on the cores that solve and encode frames.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if arguments[:1] == ["restore"]:
        arguments = [DASH if argument == "-" else argument for argument in arguments]
    try:
        return build()(arguments, result_action="return_value", exit_on_error=False, print_error=False) or 0
    except (InputError, CycloptsError) as error:
        print(f"camsim: {' '.join(str(error).split())}", file=sys.stderr)
        return 2 if isinstance(error, UsageError | CycloptsError) else 1
    except OSError as error:
        print(
            f"camsim: {error.filename or 'a file'}: {error.strerror or error}; check the path and its permissions",
            file=sys.stderr,
        )
        return 1
    except (MemoryError, RuntimeError) as error:
        from camsim.devices import is_out_of_memory

        if not is_out_of_memory(error):
            raise
        print("camsim: ran out of memory; use smaller pictures, or a smaller batch or patch", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("camsim: interrupted", file=sys.stderr)
        return 130
