"""The guard for formula text from a command or a file, which may call only the documented transforms."""

import ast
import re
from collections.abc import Iterator

from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.inputs.formulas.parse import (
    FUNCTIONS,
    NUMPY_FUNCTIONS,
    factors_of,
    is_sequence,
    parse_formula,
    syntax_tree,
)

_CONTRASTS = ("treatment", "sum", "helmert")
_DOTTED_CALLS = {
    *(f"np.{name}" for name in (*NUMPY_FUNCTIONS, "log", "log2", "log10", "exp")),
    *(f"contr.{name}" for name in _CONTRASTS),
}
_PLAIN_NODES = (
    ast.Expression, ast.Name, ast.Load, ast.keyword, ast.List, ast.Tuple, ast.Compare, ast.UnaryOp,
    ast.UAdd, ast.USub, ast.Invert, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow,
    ast.BitAnd, ast.BitOr, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE,
)  # fmt: skip
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


def guard_formula(text: str, *, response: bool = True) -> str:
    """Return text from a command or a file if it calls only the documented transforms; else refuse it."""
    if "\\" in text:  # It would leave in doubt where quotes end.
        raise InputError("A formula may not hold a backslash. Rename that column or category.")
    formula = parse_formula(text, response=response)
    for factor in factors_of([*filter(None, [formula.response]), *formula.terms]):
        if factor.kind == "python":
            _require_plain_quotes(factor.expr)
            try:
                _guard(syntax_tree(factor.expr)[0], factor.expr)
            except RecursionError as error:
                raise InputError(f"The term {factor.expr[:80]!r} is too long. Make it a column.") from error
    return text


def _require_plain_quotes(expression: str) -> None:
    """What is in quotes is not checked, so there may be no doubt about where quotes end."""
    insides = [(found[0], found[1:-1]) for found in _QUOTED.findall(expression)]
    in_name = any(mark == "`" and re.search("['\"]", inside) for mark, inside in insides)
    in_text = any(mark != "`" and "`" in inside for mark, inside in insides)
    if in_text or (in_name and len(re.findall("['\"]", expression)) > 1):
        raise InputError(
            f"The term {expression[:80]!r} has quotes within quotes. Rename that column or category."
        )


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
            allowed &= any(map(_is_column, sides)) or all(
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


def _is_column(node: ast.AST) -> bool:
    """Whether a node has a value for each row, so that its arithmetic is that of fixed-size numbers."""
    if isinstance(node, ast.Call):
        is_contrast = ast.unparse(node.func).lower().endswith(_CONTRASTS)
        return not is_contrast and any(map(_is_column, node.args[:1]))
    if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
        return any(map(_is_column, ast.iter_child_nodes(node)))
    return isinstance(node, ast.Name)


def _operands(node: ast.AST) -> Iterator[ast.AST]:
    """A node, and what `I(...)` or `C(...)` would pass through unchanged."""
    yield node
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("I", "C", "factor"):
        for argument in (*node.args, *(keyword.value for keyword in node.keywords)):
            yield from _operands(argument)
