"""A name with a leading underscore is its own module's business."""

import ast
from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCES = [path for package in ("camsim", "solvers", "training") for path in sorted((ROOT / package).rglob("*.py"))]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def on_itself(node):
    return ast.unparse(node.value) in ("self", "cls", "super()")


def defined(tree):
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and on_itself(node):
            names.add(node.attr)
    return names


def reached(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and not on_itself(node) and ast.unparse(node.value) != "torch":
            yield node.attr
        elif isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names)


def test_no_module_reaches_for_the_underscored_names_of_another():
    trees = {path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in SOURCES}
    own = {path: defined(tree) for path, tree in trees.items()}
    ours = set().union(*own.values())
    strays = {
        f"{path}: {name}"
        for path, tree in trees.items()
        for name in reached(tree)
        if is_private(name) and name in ours - own[path]
    }
    assert len(trees) > 100
    assert not strays
