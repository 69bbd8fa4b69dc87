"""Area labels: checking them, ordering them, and matching them between tables, graphs and shapes."""

import re
import threading
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import cycle

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Ints
from smallarea.base.errors import InputError, counted, listing, nearest, quoted
from smallarea.base.notes import warn
from smallarea.base.types import ByArea
from smallarea.inputs.codebook import known_codes, learn_codes
from smallarea.inputs.columns import Rows, column, stored_numbers, whole_codes
from smallarea.inputs.key import Key, flat_index, joined, parts, regrouped, split

_STRAIGHT = str.maketrans("‘’ʼ“”‐–—", "'''\"\"---")  # as before a word processor changed them
# Control and invisible characters, the marks of Markdown and of quotes, tags and entities.
_STRAY = '[\x01-\x1f\u200b\u200e\u200f\ufeff`"]|[*]{2,}|</?[A-Za-z][^<>]*>|&#?[A-Za-z0-9]+;'
_MARKUP = f" *(?:{_STRAY}|  )(?:{_STRAY}| )*"
_NOT_ALPHANUMERIC = bytes(code for code in range(128) if not chr(code).isalnum() and chr(code) != "\n")
_WHOLE_NUMBER = re.compile(r"(-?)0*([0-9]+)(?:\.0*)?")
_LOOKUP = threading.Lock()


def label_codes(
    table: pd.DataFrame,
    name: Hashable,
    source: str,
    argument: str = "area",
    *,
    first: int = 1,
    missing: bool = False,
) -> tuple[Ints, pd.Index]:
    """For a table with many rows per label: each row's code, and the sorted labels that the codes index.

    With `missing`, a row without a label gets the code −1; otherwise it is refused. Messages count the rows
    from `first`.
    """
    whole = _whole_numbers(table, name)
    if whole is not None and int(whole.max()) - int(whole.min()) < len(whole):
        return _counted_codes(whole, name)
    values = _label_values(table, name, source, argument)
    is_whole = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu"
    # By default pandas hashes into a table as long as the column, which is several times as slow.
    codes, found = pd.factorize(values.to_numpy() if is_whole else values, size_hint=1024)
    labels = _plain(pd.Index(found, name=name))
    if (blank := _is_blank(labels)).any():
        codes, labels = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes], labels[~blank]
    if codes.min(initial=0) < 0:
        if not missing:
            raise _missing_labels(name, source, codes < 0, first)
        labels = pd.Index(whole_codes(pd.Series(labels)), name=name)
    if labels.inferred_type == "string":
        merged, labels = _one_spelling(labels)
        codes = codes if merged is None else np.append(merged, -1)[codes]
    note_near_twins(labels, source)
    ranks = label_ranks(labels)
    return np.append(ranks, -1)[codes], labels[np.argsort(ranks)]


def _whole_numbers(table: pd.DataFrame, name: Hashable) -> Ints | None:
    values = stored_numbers(table, name)
    return values if values is not None and values.dtype.kind == "i" and len(values) else None


def _counted_codes(values: Ints, name: Hashable) -> tuple[Ints, pd.Index]:
    """Numbers that lie close together need no hashing and no sorting."""
    least = values.min()
    present = np.bincount(steps := values - least) > 0
    return (np.cumsum(present) - 1)[steps], pd.Index(least + np.flatnonzero(present), name=name)


def note_without_area(codes: Ints, name: Hashable, rows: Rows, fate: str) -> None:
    """Report the rows to which `label_codes` gave no area. The sentence `fate` says what follows."""
    if (lost := codes < 0).all():
        raise InputError(f"Column {name!r} of {rows.source} has no label in any row. Check that column.")
    if lost.any():
        count = counted(int(lost.sum()), "row")
        warn(f"Column {name!r} of {rows.source} has no label in {count} ({rows.name(lost)}). {fate}")


def label_column(
    table: pd.DataFrame, name: Hashable, source: str, argument: str = "area", *, first: int = 1
) -> pd.Index:
    """A column of labels, in row order, none of them missing. Messages count the rows from `first`."""
    if (whole := _whole_numbers(table, name)) is not None:
        return pd.Index(whole, name=name, copy=True)
    labels = _plain(pd.Index(_label_values(table, name, source, argument), name=name))
    if labels.dtype.kind not in "iu" and (missing := labels.isna() | _is_blank(labels)).any():
        raise _missing_labels(name, source, missing, first)
    return labels


def _label_values(table: pd.DataFrame, name: Hashable, source: str, argument: str) -> pd.Series:
    values = column(table, name, source, argument)
    learn_codes(table, parts(values.name))
    return values


def row_labels(table: pd.DataFrame, names: Sequence[Hashable], source: str) -> pd.Index:
    """The label of each row of a table by area, or by area and period."""
    roles = zip(names, ("area", "time"), strict=False)
    levels = [label_column(table, name, source, role) for name, role in roles]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def require_unique(labels: pd.Index, source: str, remedy: str = "Keep one row for each area.") -> None:
    """Refuse labels that occur more than once."""
    kinds = set(map(type, labels.to_numpy())) if labels.dtype == object and labels.nlevels == 1 else ()
    if not all(issubclass(kind, Hashable) for kind in kinds):
        raise InputError(f"Each label in {source} must be one text or number, not a list.")
    if not labels.is_unique:
        repeated = labels[labels.duplicated()].unique()
        raise InputError(f"There is more than one row for {listing(repeated)} in {source}. {remedy}")


def label_ranks(labels: pd.Index) -> Ints:
    """Each distinct label's place in sorted order. Random draws follow it, so row order does not matter."""
    if isinstance(labels, pd.MultiIndex):
        levels = [label_ranks(level)[codes] for level, codes in zip(labels.levels, labels.codes, strict=True)]
        order = np.lexsort(levels[::-1])
    else:
        try:
            order = labels.argsort()
        except TypeError:
            order = labels.map(repr).argsort()
    ranks = np.empty(len(order), dtype=np.intp)
    ranks[order] = np.arange(len(order))
    return ranks


def positions(labels: pd.Index, reference: pd.Index) -> Ints:
    """Where each label stands in a `reference` that threads may share, or −1.

    pandas fills an index's hash table on first use, and would let another thread read it half full.
    """
    with _LOOKUP:
        return np.array(reference.get_indexer(labels))


def match(labels: pd.Index, reference: pd.Index, source: str, other: str) -> Ints:
    """Where each label stands in `reference`, or −1. Both sides hold each label once.

    Labels that differ only in spelling are matched, with a warning, when that is one to one. `source`
    and `other` name the two sides in messages, as in "the data" and "the covariates".
    """
    labels, reference = regrouped(labels, reference.names), regrouped(reference, labels.names)
    labels, reference = _plain(labels), _plain(reference)
    try:
        found = positions(labels, reference)
    except TypeError as error:
        raise InputError(f"Each label in {source} must be one text or number, not a list.") from error
    if {labels.dtype.kind, reference.dtype.kind} == {"i", "f"}:
        respelled: Ints = np.flatnonzero(found >= 0)
    else:
        respelled = _match_spellings(labels, reference, found, source, other)
    if len(found) and found.max() < 0 and known_codes():
        return _match_codes(labels, reference, source, other)
    if len(respelled):
        pairs = ", ".join(f"{quoted(labels[i])} = {quoted(reference[found[i]])}" for i in respelled[:3])
        warn(
            f"Matched {counted(len(respelled), 'label')} of {source} to another spelling in {other}: "
            f"{pairs}{', ...' if len(respelled) > 3 else '.'}"
        )
    return found


def match_all(labels: pd.Index, reference: pd.Index, source: str, other: str) -> Ints:
    """As `match`, but every label must be found."""
    found = match(labels, reference, source, other)
    if (found < 0).any():
        raise InputError(
            f"{mismatch(labels, reference, found, source, other)} Correct the labels, or add what is missing."
        )
    return found


def unmatched(reference: pd.Index, found: Ints) -> Ints:
    """The positions in `reference` that no label was matched to."""
    free = np.ones(len(reference), dtype=bool)
    free[found[found >= 0]] = False
    return np.flatnonzero(free)


def mismatch(labels: pd.Index, reference: pd.Index, found: Ints, source: str, other: str) -> str:
    """Sentences that name the labels on one side only, and the near matches among them."""
    labels, reference = regrouped(labels, reference.names), regrouped(reference, labels.names)
    lost, spare = labels[found < 0], reference[unmatched(reference, found)]
    sentences = []
    if len(lost):
        sentences.append(f"In {source} but not in {other}: {listing(lost)}.")
    if len(spare):
        sentences.append(f"In {other} but not in {source}: {listing(spare)}.")
    near = [(label, nearest(label, (spare if len(spare) else reference)[:20_000])) for label in lost[:8]]
    pairs = [f"{quoted(label)} and {quoted(guess)}" for label, guess in near if guess is not None]
    if pairs:
        sentences.append(f"Nearest matches: {'; '.join(pairs)}.")
    return " ".join(sentences)


def appended(labels: pd.Index, extra: pd.Index) -> pd.Index:
    """`labels` followed by `extra`, whose codes are written as those of `labels` are where that is plain.

    After "01001" the code 1003 becomes "01003", and after 1001 the code "01003" becomes 1003.
    """
    if not len(extra):
        return labels
    if isinstance(labels.name, Key):
        extra = regrouped(extra, labels.names).rename(labels.name)
        both = joined(list(map(appended, split(labels), split(extra))), labels.name)
        return both if both.is_unique else flat_index([*labels, *extra], labels.name)
    if extra.dtype != labels.dtype:
        digits = pd.Index([spelling(label) for label in extra], dtype="str")
        if digits.is_unique and digits.str.fullmatch("[0-9]{1,18}").all():
            respelled = extra
            if labels.dtype.kind in "iuf":
                respelled = digits.astype("int64").astype(labels.dtype)
            elif extra.dtype.kind in "iuf" and labels.inferred_type == "string":
                padded = labels.str.startswith("0").any() and labels.str.len().nunique() == 1
                respelled = digits.str.zfill(len(labels[0]) if padded else 0)
            extra = extra if respelled.isin(labels).any() else respelled
    return labels.append(extra).set_names(labels.names)


def united(labels: pd.Index, own: pd.Index, found: Ints) -> tuple[pd.Index, Ints]:
    """`labels` followed by those of `own` that `match` has not `found` there, and the places of `own`."""
    new = found < 0
    return appended(labels, own[new]), np.where(new, len(labels) + np.cumsum(new) - 1, found)


def by_area(values: ByArea, labels: pd.Index, table: pd.DataFrame | None, argument: str) -> pd.Series:
    """One value for each label, from a Series or mapping by area or from a column of `table`.

    The rows of `table` are those of `labels`. An area that a Series lacks is an error.
    """
    if isinstance(values, str) and table is not None:
        return pd.Series(column(table, values, "the area table", argument).array, index=labels, name=values)
    series = labelled_series(values, argument, labels)
    return series.iloc[match_all(labels, series.index, "the areas", f"{argument}=")].set_axis(labels)


def labelled_series(values: ByArea, argument: str, like: pd.Index | None = None) -> pd.Series:
    """A Series or mapping as a Series that holds each label once, with the levels of a `Key` as in `like`."""
    if not isinstance(values, pd.Series | Mapping):
        raise InputError(
            f"{argument}= must be a column name or a pandas Series indexed by area, not a plain "
            f"{type(values).__name__}: areas are matched by label, never by position."
        )
    index = values.index if isinstance(values, pd.Series) else None
    if index is not None and index.name is None and index.dtype.kind == "i" and 0 in index:
        warn(
            f"The index of {argument}= looks like row numbers, and is taken for area codes. Index the Series "
            "by area, as table.set_index(area)[column] does."
        )
    series = values if isinstance(values, pd.Series) else pd.Series(dict(values))
    require_unique(series.index, f"{argument}=")
    return series if like is None else series.set_axis(regrouped(series.index, like.names))


def spelling(label: object) -> object:
    """What remains of a label without its case, outer spaces, Unicode form and way of writing a number.

    Curly quotes count as straight ones, and dashes as hyphens.
    """
    if isinstance(label, tuple):
        return tuple(map(spelling, label))
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    text = unicodedata.normalize("NFKC", str(label)).translate(_STRAIGHT).strip().casefold()
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] + whole[2] if whole else text


def overlap(ours: pd.Index | pd.Series, theirs: pd.Index) -> int:
    """How many labels two sides share, whatever their spelling."""
    return len(set(map(spelling, ours.dropna().tolist())).intersection(map(spelling, theirs.tolist())))


def _match_spellings(labels: pd.Index, reference: pd.Index, found: Ints, source: str, other: str) -> Ints:
    """Complete `found` in place; return the positions of the labels that were matched."""
    lost = np.flatnonzero(found < 0)
    if not len(lost) or labels.dtype.kind == reference.dtype.kind == "i":
        return lost[:0]
    ours, theirs = _by_spelling(labels, lost), _by_spelling(reference, np.arange(len(reference)))
    taken = set(found.tolist())
    for key in [key for key in ours if key in theirs]:
        mine, free = ours[key], [j for j in theirs[key] if j not in taken]
        if not free:
            warn(
                f"{listing(labels[mine])} in {source} differs from {listing(reference[theirs[key]])} only "
                "in spelling. As both spellings occur there, they count as different."
            )
        elif len(mine) == len(free) == 1:
            found[mine[0]] = free[0]
        else:
            raise InputError(
                f"Cannot match {listing(labels[mine])} in {source} one to one with "
                f"{listing(reference[free])} in {other}. Spell each label in one way."
            )
    return lost[found[lost] >= 0]


def _match_codes(labels: pd.Index, reference: pd.Index, source: str, other: str) -> Ints:
    """Match the value labels of a Stata or SPSS column on one side to their codes on the other."""
    ours, theirs = (_as_codes(side, against) for side, against in ((labels, reference), (reference, labels)))
    if not (ours.is_unique and theirs.is_unique):
        return np.full(len(labels), -1)
    found: Ints = theirs.get_indexer(ours)
    if len(shown := np.flatnonzero(found >= 0)[:3]):
        pairs = ", ".join(f"{quoted(labels[i])} = {quoted(reference[found[i]])}" for i in shown)
        warn(f"Matched {source} to {other} by the codes of the value labels: {pairs}, ...")
    return found


def _as_codes(labels: pd.Index, against: pd.Index) -> pd.Index:
    """The spellings of labels; of their codes, where the other side has numbers and one set of codes fits."""
    levels = []
    for own, theirs in zip(split(labels), cycle(split(against))):
        books = [codes for codes in known_codes() if all(label in codes for label in own)]
        ways = {tuple(codes[label] for label in own) for codes in books}
        is_coded = all(_WHOLE_NUMBER.fullmatch(str(spelling(label))) for label in theirs)
        levels.append(flat_index(map(spelling, ways.pop() if is_coded and len(ways) == 1 else own)))
    return joined(levels, None)


def _one_spelling(labels: pd.Index) -> tuple[Ints | None, pd.Index]:
    """Join labels that are one text in two Unicode forms: where each went, if any did, and those left."""
    texts = labels.tolist()
    if not "".join(texts).isascii():
        merged, distinct = pd.factorize(pd.Index([unicodedata.normalize("NFC", text) for text in texts]))
        if len(distinct) < len(labels):
            return merged, pd.Index(distinct, name=labels.name)
    return None, labels


def loosely(labels: pd.Index) -> pd.Index:
    """Text labels without their case, markup, tabs, spare spaces and final point."""
    loose = labels.astype("str")
    if not "".join(loose.tolist()).isascii():
        loose = loose.str.normalize("NFKC").str.translate(_STRAIGHT)
    return loose.str.replace(_MARKUP, " ", regex=True).str.strip(" .").str.lower()


def note_near_twins(labels: pd.Index, source: str) -> None:
    """Report distinct text labels or categories that differ only in spelling or in stray markup."""
    if isinstance(labels.name, Key):
        texts = (" | ".join(str(part).strip() for part in label) for label in labels)
        labels = flat_index(texts, labels.name)
    if labels.inferred_type != "string" or _plainly_distinct(labels.tolist()):
        return
    loose = loosely(labels).str.replace(r"^0*([0-9]+)(?:\.0+)?$", r"\1", regex=True)
    if not loose.is_unique:
        twins = loose.duplicated(keep=False)
        alike = [label for _, label in sorted(zip(loose[twins], labels[twins], strict=True))]
        warn(
            f"Column {labels.name!r} of {source} has labels that differ only in spelling: {listing(alike)}. "
            "They count as different; if they are one, spell them in one way."
        )


def _plainly_distinct(texts: list[str]) -> bool:
    """A quick proof for tidy labels, which differ in their letters and digits."""
    whole = "\n".join(texts)
    has_markup = any(mark in whole for mark in ("<", "&", ".0"))
    if not whole.isascii() or has_markup or whole.count("\n") >= len(texts):
        return False
    plain = whole.encode().lower().translate(None, _NOT_ALPHANUMERIC).split(b"\n")
    return len({text.lstrip(b"0") for text in plain}) == len(texts)


def _by_spelling(labels: pd.Index, positions: Ints) -> dict[object, list[int]]:
    groups = defaultdict(list)
    for position, label in zip(positions.tolist(), labels[positions].tolist(), strict=True):
        groups[spelling(label)].append(position)
    return groups


def _plain(labels: pd.Index) -> pd.Index:
    """The labels without a categorical or nullable type around them."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels), name=labels.name)
    if labels.dtype.kind in "iuf" and not isinstance(labels.dtype, np.dtype) and not labels.hasnans:
        labels = labels.astype(labels.dtype.numpy_dtype)
    return labels


def _is_blank(labels: pd.Index) -> Bools:
    if labels.inferred_type != "string" or (len(labels) < 2000 and _all_filled(labels.tolist())):
        return np.zeros(len(labels), dtype=bool)
    return np.asarray(labels.str.strip() == "")


def _all_filled(texts: list[str]) -> bool:
    """For a few labels, Python is quicker than pandas."""
    return set(map(type, texts)) == {str} and all(map(str.strip, texts))


def _missing_labels(name: Hashable, source: str, missing: Bools, first: int = 1) -> InputError:
    where = Rows(source, first=first).name(missing)
    return InputError(
        f"Column {name!r} of {source} has no label in {where}. Fill in or remove "
        "those rows. (If the label is NA, read the file with sa.read_table, which keeps it.)"
    )
