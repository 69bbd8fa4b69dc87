"""The random terms of a formula, such as `(1|district)`, and the structure that `effects=` gives each."""

import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

from smallarea.base import limits
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.inputs.formulas.parse import ModelFormula, parse_formula, squeezed
from smallarea.inputs.key import Key, parts
from smallarea.inputs.options import AR1, BYM2, SAR, Independent
from smallarea.models.multilevel.options import RandomWalk, StudentT

_MARKS = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[()|+]""")
_COLUMN = r"`[^`]+`|[\w.]+"
_GROUPING = re.compile(rf"\s*(?:{_COLUMN})\s*(?:[:/]\s*(?:{_COLUMN})\s*)*")
_STRUCTURES = "sa.BYM2(graph), sa.SAR(graph), sa.AR1(period), sa.RandomWalk(period), sa.StudentT(df)"


@dataclass(frozen=True, eq=False)
class Bar:
    """One effect for each level of the `groups` together, multiplied by the formula term `slope` if any."""

    groups: tuple[Hashable, ...]
    slope: str | None = None
    space: BYM2 | SAR | None = None
    time: AR1 | RandomWalk | None = None
    tails: StudentT | None = None

    @property
    def grouping(self) -> str:
        return ":".join(map(str, parts(*self.groups)))

    @property
    def name(self) -> str:
        return self.grouping if self.slope is None else f"{self.slope.replace('`', '')}|{self.grouping}"

    @property
    def independent(self) -> bool:
        return self.space is None and self.time is None

    @property
    def outer(self) -> tuple[Hashable, ...]:
        """The groups other than the periods of a structure in time."""
        return tuple(name for name in self.groups if self.time is None or name != self.time.column)

    def __str__(self) -> str:
        columns = (
            name if re.fullmatch(r"[\w.]+", name) else f"`{name}`" for name in map(str, parts(*self.groups))
        )
        return f"({'1' if self.slope is None else '0 + ' + self.slope}|{':'.join(columns)})"


def split_formula(text: object, area: Hashable) -> tuple[ModelFormula, list[Bar]]:
    """The fixed part and the random terms. The columns of a `Key` that is the `area` count as one group."""
    if not isinstance(text, str) or "~" not in text:
        raise InputError(f'The formula must be text such as "y ~ x + (1|district)", not {repr(text)[:80]}.')
    limits.require_within(len(text), limits.FORMULA_CHARACTERS, "characters in a formula", "Shorten it.")
    if call := re.search(r"(?<![\w.`])(offset|cbind) *\(", text):
        remedy = (
            "give exposure=, on its own scale"
            if call[1] == "offset"
            else "write the count of cases, and give trials="
        )
        raise InputError(f"A formula has no {call[1]}() here: {remedy}.")
    left, right = text.split("~", 1)
    fixed, bars = [], []
    for summand in _summands(right):
        if (found := _bar_parts(summand, text)) is None:
            fixed.append(summand)
        else:
            bars += _bars(found[0], found[1], area)
            if found[2]:
                fixed.append(f"{fixed.pop() if fixed else 1} {found[2]}")
    seen: set[object] = set()
    for bar in bars:
        if (identity := (frozenset(bar.groups), bar.slope)) in seen:
            raise InputError(
                f"The formula has the term {bar} twice, and the data cannot tell them apart. Keep one."
            )
        seen.add(identity)
    return parse_formula(f"{left.strip()} ~ {' + '.join(part.strip() for part in fixed) or 1}"), bars


def with_effects(bars: list[Bar], effects: object, area: Hashable) -> list[Bar]:
    """The terms with their structures. `effects` maps terms to them, or is that of the area's term."""
    if effects is None:
        return bars
    if not isinstance(effects, Mapping):
        pieces = effects if isinstance(effects, tuple | list) else [effects]
        periods = {piece.column for piece in pieces if isinstance(piece, AR1 | RandomWalk | Independent)}
        wanted = Bar((area, *(periods - {area})))
        own = [bar for bar in bars if bar.slope is None and set(bar.groups) == set(wanted.groups)]
        if not own:
            raise InputError(
                f"effects= gives a structure to the term {wanted}, which the formula lacks. Add it, or name "
                "the term that is meant, as in effects={'year': sa.RandomWalk('year')}."
            )
        effects = {own[0].name: effects}
    bars = list(bars)
    for name, structure in effects.items():
        j = find_bar(bars, ":".join(map(str, parts(name))))
        bars[j] = _structured(bars[j], structure)
    return bars


def find_bar(bars: list[Bar], name: str) -> int:
    """The place of the term that a key of `effects=` names."""
    names = [bar.name for bar in bars]
    if _identity(name) not in (known := list(map(_identity, names))):
        raise InputError(
            f"effects= names {name!r}, which is not a term of the formula.{did_you_mean(name, names)} "
            f"Its terms are {listing(names) or 'all fixed'}."
        )
    return known.index(_identity(name))


def _identity(name: str) -> tuple[str, frozenset[str]]:
    slope, _, grouping = squeezed(name).removeprefix("(").removesuffix(")").rpartition("|")
    return "" if slope == "1" else slope.removeprefix("0+"), frozenset(grouping.split(":"))


def _structured(bar: Bar, structure: object) -> Bar:
    for piece in structure if isinstance(structure, tuple | list) else [structure]:
        if isinstance(piece, BYM2 | SAR) and bar.space is None:
            bar = replace(bar, space=piece)
        elif isinstance(piece, AR1 | RandomWalk) and bar.time is None:
            bar = replace(bar, time=piece)
        elif isinstance(piece, StudentT) and bar.tails is None:
            bar = replace(bar, tails=piece)
        elif not (piece is None or isinstance(piece, Independent)):
            raise InputError(
                f"effects= for {bar} must be one of {_STRUCTURES}, or a pair of one in space and one in "
                "time; "
                f"not {repr(piece)[:80]}."
            )
        if isinstance(piece, AR1 | RandomWalk | Independent) and piece.column not in bar.groups:
            raise InputError(
                f"The term {bar} has no period {piece.column!r}. Write it as "
                f"{Bar((*bar.groups, piece.column), bar.slope)}."
            )
    if bar.tails is not None and not bar.independent:
        raise InputError(
            f"sa.StudentT is for independent effects, so {bar} cannot have it with another structure."
        )
    if bar.space is not None and not bar.outer:
        raise InputError(f"The term {bar} has only periods, so it cannot have a graph.")
    return bar


def _summands(text: str) -> Iterator[str]:
    depth = start = 0
    for mark in _MARKS.finditer(text):
        depth += {"(": 1, ")": -1}.get(mark[0], 0)
        if mark[0] == "+" and not depth:
            yield text[start : mark.start()]
            start = mark.end()
    yield text[start:]


def _bar_parts(summand: str, formula: str) -> tuple[str, str, str] | None:
    """What stands before the bar, after it, and after the bracket (such as `- 1`); None for a fixed term."""
    opened, at, text = [], [], summand.strip()
    for mark in _MARKS.finditer(text):
        if mark[0] == "(":
            opened.append(mark.start())
        elif mark[0] == "|" and not any(re.search(r"[\w.]$", text[:place]) for place in opened):
            at.append(mark.start())
            if opened != [0]:
                break
        elif mark[0] == ")" and opened and opened.pop() == 0 and at:
            rest = text[mark.end() :].strip()
            if text[at[0] : at[-1] + 1] in ("|", "||") and rest[:1] in ("", "-"):
                return text[1 : at[0]] + "|" * (len(at) - 1), text[at[-1] + 1 : mark.start()], rest
    if at:
        raise InputError(
            f"Cannot read {text[:80]!r} in the formula {formula[:200]!r}. Write a random term as + (1|group)."
        )
    return None


def _bars(left: str, grouping: str, area: Hashable) -> list[Bar]:
    """The terms of one bracket. `left` ends in a bar if they were written with two, as uncorrelated."""
    if not _GROUPING.fullmatch(grouping):
        raise InputError(
            f"Cannot read the grouping {grouping.strip()[:80]!r}. Write columns, joined by : or /."
        )
    effects = parse_formula(left.removesuffix("|").strip() or "1", response=False)
    slopes = [None] * effects.intercept + list(effects.terms)
    pieces = re.findall(rf"{_COLUMN}|/", grouping)
    ends = [j for j, piece in enumerate(pieces) if piece == "/"] + [len(pieces)]
    bars = []
    for end in ends:
        names: list[Hashable] = list(
            dict.fromkeys(piece.strip("`") for piece in pieces[:end] if piece != "/")
        )
        if isinstance(area, Key) and set(area.columns) <= set(names):
            names = list(dict.fromkeys(area if name in area.columns else name for name in names))
        bars += [Bar(tuple(names), slope) for slope in slopes]
    if not slopes or (len(slopes) > 1 and not left.endswith("|")):
        raise InputError(
            f"({left.strip()}|{grouping.strip()}) asks for "
            f"{'correlated effects' if slopes else 'no effect'}, "
            f"which cannot be fitted. Write independent ones: {' + '.join(map(str, bars)) or '(1|group)'}."
        )
    return bars
