"""Expand the user's paths and patterns into a list of files, and give each a unique name for its results."""

import glob
import hashlib
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path

from camsim.errors import InputError


def find_files(inputs: Iterable[str | Path], suffixes: Collection[str]) -> tuple[list[Path], list[Path]]:
    """Expand folders (not recursively) and glob patterns.

    Returns:
        The files, without duplicates; and the entries of folders and patterns that were skipped for their suffix.
    """
    files: dict[Path, Path] = {}
    ignored = []
    for item in inputs:
        path = Path(item)
        if path.is_dir() or (not path.exists() and glob.has_magic(str(item))):
            listed = sorted(path.iterdir() if path.is_dir() else map(Path, glob.glob(str(item), recursive=True)))
            visible = [p for p in listed if not p.name.startswith(".")]
            # A pattern that spells out its suffix means those files, whatever they are.
            has_suffix = not path.is_dir() and bool(path.suffix) and not glob.has_magic(path.suffix)
            found = [p for p in visible if p.is_file() and (has_suffix or p.suffix.lower() in suffixes)]
            if not found:
                raise InputError(
                    f"{item}: holds no files that camsim reads; name them with a pattern like 'dir/**/*.raw'"
                )
            ignored += sorted(set(visible) - set(found))
        else:
            found = [path]
        for file in found:
            files.setdefault(file.resolve(), file)
    return list(files.values()), ignored


def result_names(files: list[Path]) -> list[str]:
    """Each file's stem; where stems clash, even by case, its suffix, folder and then a hash are added."""
    spellings = [
        [
            path.stem,
            f"{path.stem}_{path.suffix[1:]}",
            f"{path.resolve().parent.name}_{path.stem}",
            f"{path.stem}_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:8]}",
        ]
        for path in files
    ]
    levels = [0] * len(files)
    for _ in range(3):
        names = [options[level].casefold() for options, level in zip(spellings, levels, strict=True)]
        # The result named "a" may also write "a_ir".
        counts = Counter(names + [f"{name}_ir" for name in names])
        levels = [level + (counts[name] > 1) for level, name in zip(levels, names, strict=True)]
    return [options[level] for options, level in zip(spellings, levels, strict=True)]
