"""Model formulas: their response, their terms and the columns that they read."""

import ast
import re
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

from smallarea.base import limits
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.formulas.size import most_terms
from smallarea.inputs.key import Key, parts
from smallarea.inputs.names import no_such_column, spellings

NUMPY_FUNCTIONS = ("sqrt", "abs", "log1p", "minimum", "maximum", "where")
_TRANSFORMS = (
    "log", "log2", "log10", "exp", "center", "scale", "standardize", "C", "I", "poly", "bs", "cr",
    "Treatment", "Sum", "Helmert",
)  # fmt: skip
FUNCTIONS = (*_TRANSFORMS, *NUMPY_FUNCTIONS, "factor")
# What the row names that R and pandas write before the first column are called, once read.
ROW_NAMES = ("column_1", "row_names", "Unnamed: 0", "")

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+""")
_PIECE = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+ *\(|[\w.]+|\*\*|\S""")
# A sum of plain names needs no parser, whose import alone takes longer than most fits.
_NAME = r"(?:[A-Za-z_][A-Za-z0-9_]*|`[^`]+`)"
_PLAIN = re.compile(rf" *({_NAME}) *~ *((?:1|{_NAME})(?: *\+ *{_NAME})*) *")
_DOT = "_all_other_columns_"


class Factor(NamedTuple):
    """What a term multiplies. `kind` is "lookup" for a column, "python" for an expression, or "literal"."""

    expr: str
    kind: str


@cache
def functions() -> dict[str, object]:
    """What a formula may call, by name."""
    from formulaic.transforms import TRANSFORMS

    own = {name: getattr(TRANSFORMS["np"], name) for name in NUMPY_FUNCTIONS}
    return {**{name: TRANSFORMS[name] for name in _TRANSFORMS}, **own, "factor": TRANSFORMS["C"]}


@dataclass(frozen=True)
class ModelFormula:
    """A parsed formula. `terms` are written so that they parse again; the intercept is not among them.

    A formula with `.` keeps its text in `open_text`, until `over` has shown it the columns.
    """

    response: str | None
    terms: tuple[str, ...]
    intercept: bool
    open_text: str | None = None

    def __str__(self) -> str:
        if self.open_text is not None:
            return self.open_text
        right = " + ".join(self.terms) + ("" if self.intercept else " - 1") if self.terms else None
        return f"{self.response or ''} ~ {right or int(self.intercept)}".strip()

    @property
    def response_name(self) -> str:
        """The response as tables and summaries show it."""
        return (self.response or "").replace("`", "")

    @property
    def response_columns(self) -> tuple[str, ...]:
        return () if self.response is None else columns_of(self.response)

    @property
    def covariate_columns(self) -> tuple[str, ...]:
        names = columns_of(*self.terms)
        return names if self.open_text is None else tuple(name for name in names if name != _DOT)

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of both sides."""
        return (*self.response_columns, *self.covariate_columns)

    @property
    def categorical_columns(self) -> set[str]:
        """The columns that occur only as `C(column)`, or compared with a text."""
        return set(_categorical(self.terms))

    def with_terms(self, terms: Iterable[str]) -> "ModelFormula":
        """The same response and intercept, with other terms."""
        return replace(self, terms=tuple(terms))

    def over(self, columns: Iterable[Hashable], without: Iterable[object] = ()) -> "ModelFormula":
        """With `.` written out as the `columns`, less the response and those that `without` names.

        `without` may hold the other arguments as they were given: what is no name is passed over.
        """
        if self.open_text is None:
            return self
        columns = list(dict.fromkeys(columns))
        named = parts(*(name for name in (*without, *self.response_columns) if isinstance(name, str | Key)))
        taken = {own for name in named for own in spellings(name, columns)}
        rest = [name for name in columns if isinstance(name, str) and name not in (*taken, *ROW_NAMES)]
        if not rest or any("`" in name for name in rest):
            raise InputError(
                f"'.' in the formula {self.open_text!r} stands for "
                f"{listing(rest) or 'no column: the other arguments name them all'}. Name the covariates."
            )
        all_of = f"({' + '.join(map(_quoted_name, rest))})"
        text = _TOKEN.sub(lambda found: all_of if _is_dot(found) else found[0], self.open_text)
        return parse_formula(text, response=self.response is not None)

    def require_columns(self, columns: Collection[Hashable], source: str, *, response: bool = True) -> None:
        """Refuse a formula that uses a column which `source` lacks, in any spelling."""
        if self.open_text is not None:
            raise InputError("'.' for all other columns is not supported here. Name the covariates.")
        for name in self.columns if response else self.covariate_columns:
            if len(spellings(name, columns)) != 1:
                raise no_such_column(name, columns, source, "part of the formula")


def parse_formula(text: object, *, response: bool = True) -> ModelFormula:
    """Parse `y ~ terms`, or with `response=False` the terms alone. No code is run."""
    if isinstance(text, ModelFormula):
        return text
    if not isinstance(text, str):
        raise InputError(f'The formula must be text such as "y ~ x1 + x2", not {type(text).__name__}.')
    limits.require_within(len(text), limits.FORMULA_CHARACTERS, "characters in a formula", "Shorten it.")
    model, powers = _model(text, response, limits.FORMULA_TERMS)
    for base, power in powers:
        warn(
            f"In a formula, {base}^{power} crosses {base} with itself, and so means {base} alone. For the "
            f"power, write I({base}^{power})."
        )
    return model


@lru_cache(maxsize=256)
def _model(text: str, response: bool, most: int) -> tuple[ModelFormula, tuple[tuple[str, str], ...]]:
    """The formula, and the powers in it that are none. Kept, as tools and loops bring the same text again."""
    dotless = _TOKEN.sub(lambda found: _DOT if _is_dot(found) else found[0], text)
    translated, powers = _from_r(dotless)
    prepared = quote_dotted(translated)
    limits.require_within(most_terms(prepared), most, "terms", "Use fewer interactions.")
    if plain := _PLAIN.fullmatch(prepared):
        left, *right = (_quoted_name(name.strip("`")) for name in re.findall(_NAME, prepared))
        model = ModelFormula(left, tuple(dict.fromkeys(right)), intercept=True)
    else:
        model = _parsed(prepared, text, response)
    if model.response == _DOT:
        raise InputError(f"The formula {text!r} needs one response to the left of '~', as in y ~ x.")
    if model.response in model.terms:
        raise InputError(f"The formula {text!r} has its response among the covariates. Remove it there.")
    return (model if dotless == text else replace(model, open_text=text)), () if plain else powers


def _is_dot(found: re.Match[str]) -> bool:
    """Whether a token is the `.` for all other columns, and not that of `log(x).mean()`."""
    return found[0] == "." and not found.string[: found.start()].rstrip().endswith(")")


def _from_r(text: str) -> tuple[str, tuple[tuple[str, str], ...]]:
    """The text with R's `as.factor`, and its `^` within a call, as Python has them; and the bare powers."""
    pieces = list(_PIECE.finditer(text))
    # For each open bracket: whether it holds an expression, and its start.
    opened: list[tuple[bool, int]] = []
    changes, powers, base = {}, [], ""
    for i, piece in enumerate(pieces):
        token, inside = piece[0], any(is_call for is_call, _ in opened)
        if token in ("^", "**") and inside:
            changes[piece.start()] = "**"
        elif token in ("^", "**") and base not in ("", _DOT) and i + 1 < len(pieces):
            powers.append((base, pieces[i + 1][0]))
        elif token.replace(" ", "") == "as.factor(":
            changes[piece.start()] = "factor("
        base = token
        if token.endswith("(") or token == "{":
            opened.append((token != "(", piece.start()))
        elif token in (")", "}") and opened:
            is_call, start = opened.pop()
            base = text[start : piece.end()] if is_call else ""
    return _PIECE.sub(lambda piece: changes.get(piece.start(), piece[0]), text), tuple(powers)


def _parsed(prepared: str, text: str, response: bool) -> ModelFormula:
    from formulaic import Formula, SimpleFormula

    try:
        parsed = Formula(prepared)
    except Exception as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(
            f"Cannot read the formula {text[:200]!r}: {reason} Write it as y ~ x1 + log(x2), with "
            "backticks around a column name that has spaces or signs in it."
        ) from error
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if isinstance(left, tuple) or not isinstance(right, SimpleFormula):
        raise InputError(f"The formula {text!r} has several parts. Area effects need no term, and no '|'.")
    if response and (left is None or len(left) != 1 or len(left[0].factors) != 1 or left[0].degree != 1):
        raise InputError(f"The formula {text!r} needs one response to the left of '~', as in y ~ x.")
    terms = tuple(_written(term) for term in right if term.degree)
    return ModelFormula(_written(left[0]) if left else None, terms, len(terms) < len(right))


def term_factors(term: str) -> frozenset[str]:
    """The factors that a term multiplies: a and log(b) for `a:log(b)`."""
    return frozenset(map(_written_factor, factors_of([term])))


@lru_cache(maxsize=4096)
def plain_column(term: str) -> str | None:
    """The column's name if the term is a column and nothing more."""
    factors = _parsed_term(term)
    return factors[0].expr if len(factors) == 1 and factors[0].kind == "lookup" else None


def squeezed(name: object) -> str:
    """The name of a term without its spaces and backticks, which users write as they like."""
    return "".join(str(name).replace("`", "").split())


def is_sequence(node: ast.AST) -> bool:
    text = isinstance(node, ast.Constant) and not isinstance(node.value, int | float)
    return text or isinstance(node, ast.List | ast.Tuple)


def quote_dotted(text: str) -> str:
    """Put backticks around dotted names, such as tobacco.use, unless they are called or are a module's."""

    def quoted(found: re.Match[str]) -> str:
        token = found[0]
        is_name = "." in token and (token[0].isalpha() or token[0] == "_")
        called = text[found.end() :].lstrip().startswith("(")
        return f"`{token}`" if is_name and not called and not token.startswith(("np.", "contr.")) else token

    return _TOKEN.sub(quoted, text)


def _quoted_name(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _factors(term: Any) -> tuple[Factor, ...]:
    return tuple(Factor(factor.expr, factor.eval_method.value) for factor in term.factors)


def _written(term: object) -> str:
    return ":".join(map(_written_factor, _factors(term)))


def _written_factor(factor: Factor) -> str:
    expression = factor.expr
    if factor.kind == "python":
        is_call = re.match(r"[\w.]+\(", expression) and isinstance(syntax_tree(expression)[0].body, ast.Call)
        return expression if is_call else f"{{{expression}}}"
    return expression if factor.kind == "literal" else _quoted_name(expression)


def factors_of(terms: Iterable[str]) -> list[Factor]:
    """The distinct factors of some terms."""
    return list({factor.expr: factor for term in terms for factor in _parsed_term(term)}.values())


@lru_cache(maxsize=4096)
def _parsed_term(term: str) -> tuple[Factor, ...]:
    if re.fullmatch(_NAME, term):
        return (Factor(term.strip("`"), "lookup"),)
    from formulaic import Formula

    try:
        return tuple(factor for part in Formula(f"0 + {term}") for factor in _factors(part))
    except Exception as error:  # The parser rewrites quotes, and cannot read all that it writes.
        raise InputError(f"Cannot read the term {term[:80]!r} of the formula. Check its quotes.") from error


@lru_cache(maxsize=256)
def columns_of(*terms: str) -> tuple[str, ...]:
    """The columns that some terms read."""
    return tuple(dict.fromkeys(name for factor in factors_of(terms) for name, _ in _uses(factor)))


@lru_cache(maxsize=256)
def _categorical(terms: tuple[str, ...]) -> frozenset[str]:
    uses = [use for factor in factors_of(terms) for use in _uses(factor)]
    return frozenset(name for name, _ in uses) - {name for name, as_category in uses if not as_category}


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


@lru_cache(maxsize=4096)
def _uses(factor: Factor) -> list[tuple[str, bool]]:
    """The columns that a factor reads, each with whether it is read as categories."""
    if factor.kind != "python":
        return [(factor.expr, False)] if factor.kind == "lookup" else []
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
