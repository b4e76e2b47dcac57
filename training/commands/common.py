"""What the calibration and design commands share."""

from pathlib import Path
from typing import TYPE_CHECKING

from camsim.atomic import refuse_existing
from camsim.commands.common import say, show_scores
from camsim.errors import InputError

if TYPE_CHECKING:
    from training.result import Result


def check_output(output: Path, overwrite: bool, *inputs: str | Path | None, variants: tuple[str, ...] = ()) -> None:
    """Check the output paths before the work starts, so that a refusal wastes no time."""
    from camsim.model.dark import DarkImage
    from training.result import result_paths

    if output.suffix.lower() != ".toml":
        raise InputError(f"{output}: the result is a camera file; end its name in .toml")
    for path in (*result_paths(output, variants), DarkImage.beside(output)):
        refuse_existing(path, overwrite, *inputs)


def deliver(result: "Result", output: Path) -> None:
    from training.result import result_paths

    show_scores(result.scores)
    for note in result.notes:
        say(f"Note: {note}.")
    say(f"Wrote {', '.join(map(str, result.save(output)))}")
    if result.solver is not None:
        say(f"Restore with --camera {output} --method {result_paths(output)[3]}")
