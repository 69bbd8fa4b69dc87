"""Which terms of a formula have an area mean that follows from the area means of their columns."""

import ast
import math
from collections.abc import Collection, Mapping

from smallarea.inputs.formulas.parse import factors_of, syntax_tree

_AFFINE_CALLS = ("I", "center", "scale", "standardize")


def is_linear(term: str, varying: Collection[str], categorical: Collection[str]) -> bool:
    """Whether the term is affine in the columns `varying` within areas, the others being held fixed.

    The term's text decides, not its values: abs(x) is linear on a sample of positive x, but perhaps not on
    the population.
    """
    degrees = {name: math.inf if name in categorical else 1 for name in varying}
    total = 0.0
    for factor in factors_of([term]):
        if factor.kind == "python":
            tree, names = syntax_tree(factor.expr)
            stand_ins = {stand_in: degrees.get(name, 0) for stand_in, name in names.items()}
            total += _degree(tree.body, {**degrees, **stand_ins})
        elif factor.kind == "lookup":
            total += degrees.get(factor.expr, 0)
    return total <= 1


def _degree(node: ast.AST, degrees: Mapping[str, float]) -> float:
    """The degree of an expression as a polynomial; infinite if it is none."""
    if isinstance(node, ast.Name):
        return degrees.get(node.id, 0)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
        return _degree(node.operand, degrees)
    if isinstance(node, ast.BinOp):
        left, right = _degree(node.left, degrees), _degree(node.right, degrees)
        if isinstance(node.op, ast.Add | ast.Sub):
            return max(left, right)
        if isinstance(node.op, ast.Mult) or (isinstance(node.op, ast.Div) and right == 0):
            return left + right
    parts = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        parts = [*node.args, *node.keywords]
        if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return degrees.get(str(node.args[0].value), 0)
        if node.func.id in _AFFINE_CALLS and node.args:
            return _degree(node.args[0], degrees)
    return math.inf if any(_degree(part, degrees) for part in parts) else 0
