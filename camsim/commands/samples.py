"""`camsim samples`."""

from pathlib import Path

from camsim.atomic import refuse_existing
from camsim.commands.common import Output, say


def samples(*, output: Output = Path("samples"), overwrite: bool = False) -> None:
    """Write rendered scenes and raw frames, which the manual's guides begin with.

    Args:
        output: the folder for them.
        overwrite: replace files that exist.
    """
    from camsim.samples import sample_files

    files = sample_files()
    for name in files:
        refuse_existing(output / name, overwrite)
    for name, write in files.items():
        write(output / name)
    say(f"Wrote {len(files)} files to {output}")
