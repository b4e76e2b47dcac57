"""`camsim presets`."""

from pathlib import Path

from camsim.atomic import refuse_existing
from camsim.commands.common import Output, say, show_table


def presets(name: str | None = None, /, *, output: Output | None = None, overwrite: bool = False) -> None:
    """List the built-in cameras, or write one as a camera file to edit.

    Args:
        name: the preset to write.
        output: the file; NAME.toml by default.
        overwrite: replace it if it exists.
    """
    from camsim.model.camera import Camera
    from camsim.model.presets import PRESETS

    if name is None:
        rows = ((key, _short(preset["cfa"]["tile"]), preset["note"]) for key, preset in PRESETS.items())
        show_table(("name", "tile", "note"), rows)
        return
    camera, output = Camera.load(name), output or Path(f"{name.replace('/', '_')}.toml")
    refuse_existing(output, overwrite)
    camera.save(output)
    say(f"Wrote {output}")


def _short(tile: list[str] | list[list[str]]) -> str:
    letters = [row for row in tile if isinstance(row, str)]
    return "/".join(letters) if letters else f"{len(tile[0])}x{len(tile)}"
