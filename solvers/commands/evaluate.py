"""`camsim evaluate`."""

import json
import re
from pathlib import Path
from typing import Any

from camsim.atomic import atomic, refuse_existing
from camsim.commands.common import Layout, Output, given, progress_bar, say, show_scores
from camsim.errors import InputError
from solvers.methods.catalogue import check_method


def evaluate(
    scenes: Path,
    /,
    *,
    camera: str,
    output: Output = Path("out/evaluation"),
    methods: str = "sequential,direct,full,auto",
    exposure: float = 1.0,
    border: int = 0,
    encoded: bool = False,
    seed: int = 0,
    device: str = "auto",
    overwrite: bool = False,
    raw: Path | None = None,
    scale: int = 1,
    layout: Layout | None = None,
) -> None:
    """Score methods on a folder of scenes, captured through a camera.

    Args:
        scenes: a folder of sRGB pictures, linear .npy arrays or spectral cubes. NIR comes from NAME_nir beside
            NAME_rgb.
        camera: a camera file or preset.
        output: the folder for scores.json and comparison.png.
        methods: names, weights files or package.module:factory, separated by commas.
        exposure: a gain on the light. Scores are taken at the scenes' own brightness.
        border: pixels left out of the scores on each side.
        encoded: capture the stored, gamma-encoded values, as the demosaicking literature does.
        seed: of the noise.
        device: auto, cpu, cuda, cuda:N or mps.
        overwrite: replace earlier results.
        raw: a folder of frames that the camera really took, each named as its scene is, in place of captures.
        scale: score results that are so many times finer than the sensor.
    """
    names = [method.strip() for method in methods.split(",")]
    for name in names:
        check_method(name, "--methods")
    from camsim.devices import find_device
    from camsim.io.scenes import find_scenes, read_scene
    from camsim.model.camera import Camera
    from camsim.rendering.figures import save_figure
    from solvers.evaluation import scores as evaluation
    from solvers.methods.adapters import typed_method

    known = Camera.load(camera).to(find_device(device))
    report, picture = output / "scores.json", output / "comparison.png"
    for path in (report, picture):
        refuse_existing(path, overwrite)
    named = {name: typed_method(name, known) for name in names}
    pairs = find_scenes(scenes, len(known.bands))
    stored: dict[str, Any] = {
        pair[0].relative_to(scenes if pair[0] != scenes else scenes.parent).as_posix(): read_scene(*pair, known)
        for pair in pairs
    }
    if raw is not None:
        known, frames = _real_frames(raw, [pair[0] for pair in pairs], known, layout)
        stored = {name: (frame, scene) for (name, scene), frame in zip(stored.items(), frames, strict=True)}
    elif given(layout):
        raise InputError("flags about how frames are stored are for --raw; pass it, or drop them")
    with progress_bar("Scoring", len(stored)) as update:
        result = evaluation.evaluate(
            stored,
            known,
            named,
            exposure=exposure,
            border=border,
            seed=seed,
            encoded=encoded,
            progress=update,
            scale=scale,
        )
    many = len(known.bands) > 4  # a column for each would not fit; the report has them
    show_scores(
        {m: {k: v for k, v in row.items() if not (many and k[:5] == "PSNR ")} for m, row in result.means.items()}
    )
    say(result.protocol)
    facts = {"format": 1, "protocol": result.protocol, "exposure": exposure, "camera": known.file.plain()}
    # JSON has no NaN or infinity, so such scores become null.
    scores = json.loads(json.dumps({"means": result.means, "scenes": result.scenes}), parse_constant=lambda _: None)
    with atomic(report) as temporary:
        temporary.write_text(json.dumps(facts | scores, indent=1) + "\n")
    save_figure(result.figure(), picture)
    say(f"Wrote {report} and {picture}")


def _real_frames(folder: Path, scenes: list[Path], camera: Any, layout: Layout | None) -> tuple[Any, list[Any]]:
    """The camera with the metadata of the first raw file, and each scene's frame."""
    from camsim.io.discover import find_files
    from camsim.io.raw import RAW_SUFFIXES
    from camsim.io.raw.file import RawFile

    def key(path: Path) -> str:
        return re.sub(r"[-_](rgb|raw|gt|truth|noisy)$", "", path.stem.lower())

    files, frames = find_files([str(folder)], RAW_SUFFIXES)[0], []
    for scene in scenes:
        if len(found := [path for path in files if key(path) == key(scene) and path != scene]) != 1:
            raise InputError(f"{scene}: has {len(found)} frames of its name in {folder}; give each scene one")
        frames.append(RawFile(found[0], camera, **given(layout))[0])
        for note in frames[-1].notes:
            say(f"{found[0]}: {note}", error=True)
    return frames[0].camera.to(camera.device), [frame.raw[0] for frame in frames]
