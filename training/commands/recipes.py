"""`camsim recipes`."""

from pathlib import Path

from camsim.atomic import atomic, refuse_existing
from camsim.commands.common import Output, say, show_table
from training.shipped import find_recipe, shipped_recipes


def recipes(name: str | None = None, /, *, output: Output | None = None, overwrite: bool = False) -> None:
    """List the built-in recipes for `train` and `design`, or write one to a file to edit.

    Args:
        name: the recipe to write.
        output: the file; NAME.toml by default.
        overwrite: replace it if it exists.
    """
    if name is None:
        rows = ((k, p.parent.name, p.read_text().partition("\n")[0].lstrip("# ")) for k, p in shipped_recipes().items())
        show_table(("name", "for", "what it makes"), rows)
        return
    source = find_recipe(name)
    output = output or Path(source.name)
    refuse_existing(output, overwrite, source)
    with atomic(output) as temporary:
        temporary.write_bytes(source.read_bytes())
    say(f"Wrote {output}")
