"""The rules of the architecture that the linters do not check."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

SOURCE = Path(__file__).parent.parent / "src"
TREES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in SOURCE.rglob("*.py")
}


def imported(tree):
    """The modules of the package that a tree imports. The package itself gives only lazy public names."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("smallarea."):
            named = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in named)


def test_no_imports_go_round_in_a_circle():
    order = list(
        TopologicalSorter({name: set(imported(tree)) for name, tree in TREES.items()}).static_order()
    )
    assert set(order) == set(TREES)


def test_no_function_imports_a_module_of_the_package():
    functions = [
        (name, node) for name in TREES for node in ast.walk(TREES[name]) if isinstance(node, ast.FunctionDef)
    ]
    assert [(name, function.name) for name, function in functions if list(imported(function))] == []


def test_any_stays_where_outside_data_come_in():
    names = [node.id for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.Name)]
    assert names.count("Any") <= 200
