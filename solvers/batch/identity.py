"""What makes two runs the same, so that the second may skip what the first has done."""

import hashlib
import json
import os
from dataclasses import asdict, replace
from pathlib import Path

from camsim.model.camera import Camera
from solvers.batch.options import Options, chosen_look, has_tone_curve, is_temporal
from solvers.batch.report import Record
from solvers.import_paths import is_import_path
from solvers.methods.foreign import module_of


def recorded_options(options: Options) -> Record:
    """Those that change the result."""
    settings = {key: asdict(options)[key] for key in ("format", "depth", "exposure", "fix_defects")}
    # These count only where they change the result, so that reports of earlier releases still match.
    settings |= {"fps": options.fps} if options.fps else {}
    settings |= {"look": chosen_look(options)} if has_tone_curve(options) else {}
    settings |= {"denoise": options.denoise} if options.denoise != 1 else {}
    settings |= {"burst": options.burst, "scale": options.scale} if options.burst or options.scale > 1 else {}
    settings |= {} if options.fade else {"fade": False}
    settings |= {} if options.order == "auto" else {"order": options.order}
    usual = is_temporal(replace(options, temporal=None))
    settings |= {} if is_temporal(options) == usual else {"temporal": not usual}
    return settings


def run_identities(settings: Record, options: Options, camera: Camera | None) -> list[str]:
    """This run's; then what the second release and the first made of the same command. The first had no looks."""
    tables, method = camera and camera.file.plain(), options.method
    source = getattr(module_of(method), "__file__", None) if is_import_path(method) else method
    # A weights file or a user's module can change and keep its name.
    is_file = source is not None and os.path.isfile(source)
    now = hashlib.sha256(Path(source or "").read_bytes()).hexdigest() if is_file else ""
    before = [method, os.stat(source or "").st_mtime_ns] if is_file else method
    unlooked = {key: value for key, value in settings["options"].items() if key != "look" or options.look}
    ways = [(settings, [method, now]), (settings, before), (settings | {"options": unlooked}, before)]
    return [json.dumps([*way, tables]) for way in ways]
