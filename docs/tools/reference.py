"""An MkDocs hook that fills the reference pages from the code, so that they cannot fall behind it."""

import inspect
import re
from importlib import import_module

from camsim.cli import build


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(r"<!-- names of ([\w.]+) -->", lambda found: _names(found[1]), markdown)
    return re.sub(r"<!-- commands -->", lambda _: "\n".join(_commands(build(), "camsim")), markdown)


def _names(package: str) -> str:
    """A mkdocstrings block for each public class and function, under the name that users import it by."""
    module, blocks = import_module(package), []
    for name in sorted(module.__all__, key=str.lower):
        thing = inspect.unwrap(getattr(module, name))
        if inspect.isclass(thing) or inspect.isfunction(thing):
            options = {"heading": f"{package}.{name}", "toc_label": name, "heading_level": 3}
            blocks.append(f"::: {thing.__module__}.{thing.__name__}\n    options: {options}\n")
    return "\n".join(blocks)


def _commands(app, prefix: str) -> list[str]:
    lines = []
    for name in (name for name in app if not name.startswith("-")):
        command = app[name]
        if command.default_command is None:
            lines += _commands(command, f"{prefix} {name}")
            continue
        lines += [f"## {prefix} {name}\n", inspect.getdoc(command.default_command).split("\n\nArgs:")[0], ""]
        lines += ["| Argument | Meaning |", "|---|---|"]
        for argument in command.assemble_argument_collection(parse_docstring=True):
            if argument.show and not argument.children:
                names = ", ".join(f"`{flag}`" for flag in argument.names if not flag.startswith(("--no-", "--empty-")))
                lines.append(f"| {names} | {' '.join((argument.parameter.help or '').split())} |")
        lines.append("")
    return lines
