"""What makes two runs the same, so that the second may skip what the first has done."""

import json
import os
from dataclasses import asdict, replace

from camsim.model.camera import Camera
from solvers.batch.ledger import Record
from solvers.batch.options import Options, chosen_look, has_tone_curve, is_temporal
from solvers.import_paths import is_import_path
from solvers.methods.foreign import module_of


def recorded_options(options: Options) -> Record:
    """Those that change the result."""
    settings = {key: asdict(options)[key] for key in ("format", "depth", "exposure", "fix_defects")}
    # These count only where they change the result, so that reports of earlier releases still match.
    settings |= {"fps": options.fps} if options.fps else {}
    settings |= {"look": chosen_look(options)} if has_tone_curve(options) else {}
    settings |= {"denoise": options.denoise} if options.denoise != 1 else {}
    settings |= {"burst": options.burst, "scale": options.scale} if options.burst else {}
    settings |= {} if options.fade else {"fade": False}
    usual = is_temporal(replace(options, temporal=None))
    settings |= {} if is_temporal(options) == usual else {"temporal": not usual}
    return settings


def run_identity(settings: Record, method: str, camera: Camera | None) -> str:
    return json.dumps([settings, _method_identity(method), camera and camera.file.plain()])


def _method_identity(method: str) -> object:
    """Differs when the method does, even if a weights file or a user's module keeps its name."""
    source: str | None = method
    if is_import_path(method):
        source = getattr(module_of(method), "__file__", None)
    return [method, os.stat(source).st_mtime_ns] if source and os.path.isfile(source) else method
