"""`camsim inspect`."""

from pathlib import Path
from shlex import quote

from camsim.atomic import refuse_existing
from camsim.commands.common import Layout, Output, given, say, show_table


def inspect(raw: Path, /, *, output: Output = Path("."), layout: Layout | None = None, overwrite: bool = False) -> None:
    """Work out a raw file's layout, levels and tile; write a preview and a starter camera file.

    Args:
        raw: the file, or a folder, for its first. A well-exposed, colourful frame with some clipping tells the most.
            For RGB-IR, take one without an IR-cut filter.
        output: the folder for STEM_preview.png and STEM_camera.toml.
        overwrite: replace those files if they exist.
    """
    from camsim.analysis.inspection import inspect_raw
    from camsim.io.discover import find_files
    from camsim.io.pictures.images import write_image
    from camsim.io.raw import RAW_SUFFIXES

    if raw.is_dir():
        folder, raw = raw, find_files([raw], RAW_SUFFIXES)[0][0]
        say(f"{folder} is a folder, so its first raw file is inspected: {raw.name}")
    found = inspect_raw(raw, **given(layout))
    show_table(("", raw.name), found.facts.items())
    for doubt in found.doubts:
        say(f"Not known: {doubt}.")
    preview, camera = output / f"{raw.stem}_preview.png", output / f"{raw.stem}_camera.toml"
    for path in (preview, camera):
        refuse_existing(path, overwrite, raw)
    write_image(preview, found.preview)
    found.camera.save(camera)
    say(f"Wrote {preview} and {camera}.")
    if "I" in found.camera.bands:
        say(f"Next: camsim calibrate pair OPEN IRCUT --camera {quote(str(camera))} -o camera.toml")
    say(f"For a first look: camsim restore {quote(str(raw))} --camera {quote(str(camera))} -o draft")
