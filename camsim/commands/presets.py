"""`camsim presets`."""

from pathlib import Path

from camsim.commands.common import Output, say, show_table
from camsim.io.atomic import refuse_existing
from camsim.model.presets import PRESETS


def presets(
    name: str | None = None,
    /,
    *,
    output: Output | None = None,
    overwrite: bool = False,
) -> None:
    """List the built-in cameras, or write one as a camera file to edit.

    Args:
        name: the preset to write.
        output: the file; NAME.toml by default.
        overwrite: replace it if it exists.
    """
    from camsim.camera import Camera

    if name is None:
        show_table(("name", "tile", "note"), ((k, "/".join(p["cfa"]["tile"]), p["note"]) for k, p in PRESETS.items()))
        return
    camera, output = Camera.load(name), output or Path(f"{name.replace('/', '_')}.toml")
    refuse_existing(output, overwrite)
    camera.save(output)
    say(f"Wrote {output}")
