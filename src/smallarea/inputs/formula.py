"""Model formulas: their response, their terms and the columns that they read."""

import ast
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from formulaic import Formula
from formulaic.transforms import TRANSFORMS

from smallarea.base import limits
from smallarea.base.errors import InputError
from smallarea.inputs.columns import no_such_column
from smallarea.inputs.formula_size import most_terms

NUMPY_FUNCTIONS = ("sqrt", "abs", "log1p", "minimum", "maximum", "where")
FUNCTIONS = {
    **{name: TRANSFORMS[name] for name in ("log", "log2", "log10", "exp", "center", "scale", "standardize")},
    **{name: TRANSFORMS[name] for name in ("C", "I", "poly", "bs", "cr", "Treatment", "Sum", "Helmert")},
    **{name: getattr(TRANSFORMS["np"], name) for name in NUMPY_FUNCTIONS},
    "factor": TRANSFORMS["C"],
}
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+""")
# A sum of plain names needs no parser, which would take a tenth of a usual fit's time.
_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_PLAIN = re.compile(rf" *({_NAME}) *~ *({_NAME}(?: *\+ *{_NAME})*) *")


@dataclass(frozen=True)
class ModelFormula:
    """A parsed formula. `terms` are written so that they parse again; the intercept is not among them."""

    response: str | None
    terms: tuple[str, ...]
    intercept: bool

    def __str__(self) -> str:
        right = " + ".join(self.terms) + ("" if self.intercept else " - 1") if self.terms else None
        return f"{self.response or ''} ~ {right or int(self.intercept)}".strip()

    @property
    def response_name(self) -> str:
        """The response as tables and summaries show it."""
        return (self.response or "").replace("`", "")

    @property
    def response_columns(self) -> tuple[str, ...]:
        return () if self.response is None else _columns((self.response,))

    @property
    def covariate_columns(self) -> tuple[str, ...]:
        return _columns(self.terms)

    @property
    def categorical_columns(self) -> set[str]:
        """The columns that occur only as `C(column)`, or compared with a text."""
        uses = [use for factor in factors_of(self.terms) for use in _uses(factor)]
        return {name for name, as_category in uses if as_category} - {name for name, c in uses if not c}

    def with_terms(self, terms: Iterable[str]) -> "ModelFormula":
        """The same response and intercept, with other terms."""
        return replace(self, terms=tuple(terms))

    def require_columns(self, columns: Collection[Any], source: str, *, response: bool = True) -> None:
        """Refuse a formula that uses a column which `source` lacks."""
        for name in (*(self.response_columns if response else ()), *self.covariate_columns):
            if name not in columns:
                raise no_such_column(name, columns, source, "part of the formula")


def parse_formula(text: object, *, response: bool = True) -> ModelFormula:
    """Parse `y ~ terms`, or with `response=False` the terms alone. No code is run."""
    if isinstance(text, ModelFormula):
        return text
    if not isinstance(text, str):
        raise InputError(f'The formula must be text such as "y ~ x1 + x2", not {type(text).__name__}.')
    limits.require_within(len(text), limits.FORMULA_CHARACTERS, "characters in a formula", "Shorten it.")
    prepared = _TOKEN.sub(lambda found: _quote_dotted(found, text), text)
    limits.require_within(most_terms(prepared), limits.FORMULA_TERMS, "terms", "Use fewer interactions.")
    plain = _PLAIN.fullmatch(text)
    if plain:
        model = ModelFormula(plain[1], tuple(dict.fromkeys(re.findall(_NAME, plain[2]))), intercept=True)
    else:
        model = _parsed(prepared, text, response)
    if model.response in model.terms:
        raise InputError(f"The formula {text!r} has its response among the covariates. Remove it there.")
    return model


def _parsed(prepared: str, text: str, response: bool) -> ModelFormula:
    try:
        parsed = Formula(prepared)
    except Exception as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(
            f"Cannot read the formula {text[:200]!r}: {reason} Write it as y ~ x1 + log(x2), with "
            "backticks around a column name that has spaces or signs in it."
        ) from error
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if isinstance(left, tuple) or isinstance(right, tuple) or not hasattr(right, "differentiate"):
        raise InputError(f"The formula {text!r} has several parts. Area effects need no term, and no '|'.")
    if response and (left is None or len(left) != 1 or len(left[0].factors) != 1 or left[0].degree != 1):
        raise InputError(f"The formula {text!r} needs one response to the left of '~', as in y ~ x.")
    terms = tuple(_written(term) for term in right if term.degree)
    return ModelFormula(_written(left[0]) if left else None, terms, len(terms) < len(right))


def term_factors(term: str) -> frozenset[str]:
    """The factors that a term multiplies: a and log(b) for `a:log(b)`."""
    return frozenset(map(_written_factor, factors_of([term])))


def plain_column(term: str) -> str | None:
    """The column's name if the term is a column and nothing more."""
    factors = factors_of([term])
    return factors[0].expr if len(factors) == 1 and factors[0].eval_method.value == "lookup" else None


def squeezed(name: object) -> str:
    """The name of a term without its spaces and backticks, which users write as they like."""
    return "".join(str(name).replace("`", "").split())


def is_sequence(node: ast.AST) -> bool:
    text = isinstance(node, ast.Constant) and not isinstance(node.value, int | float)
    return text or isinstance(node, ast.List | ast.Tuple)


def _quote_dotted(found: re.Match[str], text: str) -> str:
    """Put backticks around a dotted name, such as tobacco.use, unless it is called or is a module's."""
    token = found[0]
    is_name = "." in token and (token[0].isalpha() or token[0] == "_")
    called = text[found.end() :].lstrip().startswith("(")
    if token == "." and not called and not text[: found.start()].rstrip().endswith(")"):
        raise InputError("'.' for all other columns is not supported in a formula. Name the covariates.")
    return f"`{token}`" if is_name and not called and not token.startswith(("np.", "contr.")) else token


def _written(term: Any) -> str:
    return ":".join(map(_written_factor, term.factors))


def _written_factor(factor: Any) -> str:
    expression: str = factor.expr
    if factor.eval_method.value == "python":
        is_call = re.match(r"[\w.]+\(", expression) and isinstance(syntax_tree(expression)[0].body, ast.Call)
        return expression if is_call else f"{{{expression}}}"
    return (
        expression
        if expression.isidentifier() or factor.eval_method.value == "literal"
        else f"`{expression}`"
    )


def factors_of(terms: Iterable[str]) -> list[Any]:
    factors = (factor for term in terms for factor in _parsed_term(term))
    return list({factor.expr: factor for factor in factors}.values())


@lru_cache(maxsize=4096)
def _parsed_term(term: str) -> tuple[Any, ...]:
    try:
        return tuple(factor for part in Formula(f"0 + {term}") for factor in part.factors)
    except Exception as error:  # The parser rewrites quotes, and cannot read all that it writes.
        raise InputError(f"Cannot read the term {term[:80]!r} of the formula. Check its quotes.") from error


@lru_cache(maxsize=256)
def _columns(terms: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for factor in factors_of(terms) for name, _ in _uses(factor)))


def syntax_tree(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    """The syntax tree of a factor, and the column that each stand-in for a backticked name means."""
    names: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        if found[0][0] != "`":
            return found[0]
        names[f"_column{len(names)}_"] = found[0][1:-1]
        return f"_column{len(names) - 1}_"

    try:
        return ast.parse(_TOKEN.sub(stand_in, expression).strip(), mode="eval"), names
    except (SyntaxError, RecursionError, ValueError) as error:
        raise InputError(f"Cannot read the term {expression[:80]!r} of the formula.") from error


def _uses(factor: Any) -> list[tuple[str, bool]]:
    """The columns that a factor reads, each with whether it is read as categories."""
    if factor.eval_method.value != "python":
        return [(factor.expr, False)] if factor.eval_method.value == "lookup" else []
    tree, names = syntax_tree(factor.expr)
    skipped: set[ast.AST] = set()
    as_category: set[ast.AST] = set()
    quoted = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            skipped.add(node.func)
            if ast.unparse(node.func) in ("C", "factor"):
                as_category.update(node.args[:1])
                skipped.update(node.args[1:])
            elif ast.unparse(node.func) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                quoted.append((str(node.args[0].value), False))
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("np", "contr"):
            skipped.add(node.value)
        elif isinstance(node, ast.Compare) and any(map(is_sequence, [node.left, *node.comparators])):
            as_category.update([node.left, *node.comparators])
    read = [node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in skipped]
    return [(names.get(node.id, node.id), node in as_category) for node in read] + quoted
