"""The recipes that ship, by name."""

from pathlib import Path

from camsim.errors import InputError, suggest

# A wheel carries configs/ inside this package; a checkout has it at the top.
_INSTALLED = Path(__file__).with_name("configs")
ROOT = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parent.parent / "configs"


def shipped_recipes() -> dict[str, Path]:
    return {path.stem: path for kind in ("train", "design") for path in sorted((ROOT / kind).glob("*.toml"))}


def find_recipe(source: str | Path) -> Path:
    """A recipe file, or the shipped recipe of that name."""
    shipped = shipped_recipes()
    if not Path(source).is_file() and str(source) not in shipped:
        raise InputError(f"{source}: no such recipe file or shipped recipe; {suggest(str(source), shipped)}")
    return Path(source) if Path(source).is_file() else shipped[str(source)]
