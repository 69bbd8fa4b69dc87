"""The guard for formula text from a command or a file, which may call only the documented transforms."""

import ast
from collections.abc import Iterator

from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.inputs.formula import (
    FUNCTIONS,
    NUMPY_FUNCTIONS,
    factors_of,
    is_sequence,
    parse_formula,
    syntax_tree,
)

_DOTTED_CALLS = {
    *(f"np.{name}" for name in (*NUMPY_FUNCTIONS, "log", "log2", "log10", "exp")),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert")),
}
_PLAIN_NODES = (
    ast.Expression, ast.Name, ast.Load, ast.keyword, ast.List, ast.Tuple, ast.Compare, ast.UnaryOp,
    ast.unaryop, ast.cmpop, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd,
    ast.BitOr,
)  # fmt: skip


def guard_formula(text: str, *, response: bool = True) -> str:
    """Return text from a command or a file if it calls only the documented transforms; else refuse it."""
    formula = parse_formula(text, response=response)
    for factor in factors_of([*filter(None, [formula.response]), *formula.terms]):
        if factor.eval_method.value == "python":
            _guard(syntax_tree(factor.expr)[0], factor.expr)
    return text


def _guard(node: ast.AST, expression: str) -> None:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        if name not in FUNCTIONS and name not in _DOTTED_CALLS:
            raise InputError(
                f"A formula may not call {name[:80]!r}.{did_you_mean(name, FUNCTIONS)} "
                f"It may call {listing(list(FUNCTIONS), most=30)}."
            )
        children = [*node.args, *node.keywords]
        allowed = all(keyword.arg not in (None, "out") and keyword.arg[0] != "_" for keyword in node.keywords)
        if name.endswith(("poly", "bs", "cr")):
            sizes = [*node.args[1:], *(k.value for k in node.keywords if k.arg in ("degree", "df"))]
            allowed &= all(isinstance(n, ast.Constant) and n.value in range(101) for n in sizes)
    elif isinstance(node, ast.BinOp):
        # Arithmetic on texts, lists or constants alone (9**9**9) could take any time and memory.
        sides = (node.left, node.right)
        allowed = not any(is_sequence(part) for side in sides for part in _operands(side))
        if isinstance(node.op, ast.Pow):
            allowed &= any(isinstance(part, ast.Name) for part in ast.walk(node.left)) or all(
                isinstance(side, ast.Constant) and isinstance(side.value, int | float) and side.value <= 100
                for side in sides
            )
    elif isinstance(node, ast.Attribute):
        allowed, children = ast.unparse(node) in _DOTTED_CALLS, []
    else:
        allowed = isinstance(node, (ast.Constant, *_PLAIN_NODES))
    if not allowed:
        raise InputError(
            f"The term {expression[:80]!r} is not allowed in a formula. Use columns, numbers, arithmetic, "
            "comparisons and the documented transforms."
        )
    for child in children:
        _guard(child, expression)


def _operands(node: ast.AST) -> Iterator[ast.AST]:
    """A node, and what `I(...)` would pass through unchanged."""
    yield node
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "I":
        for argument in (*node.args, *(keyword.value for keyword in node.keywords)):
            yield from _operands(argument)
