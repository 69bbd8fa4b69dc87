"""Census labels that pass for an unsampled area, and are more likely another area's label gone wrong."""

import difflib
import re

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import quoted
from smallarea.base.notes import warn
from smallarea.inputs.labels import loosely, unmatched

_FEW_ROWS = 3
_TIMES_AS_MANY = 20
_MOST_COMPARISONS = 500_000
_SHORT_WORD = 4  # letters; such words tell real areas apart: A and B, II and III, East and West


def note_strays(labels: pd.Index, rows: Floats | Ints, sampled: Ints) -> None:
    """Report unsampled areas of very few `rows` whose label is nearly that of a far larger area.

    `sampled` holds the places of the sample's areas among the `labels`, or −1. Labels that differ only in
    spelling or markup are left to `note_near_twins`. Labels with other digits are never alike.
    """
    rare = unmatched(labels, sampled)
    rare = rare[rows[rare] <= min(_FEW_ROWS, rows.max() / _TIMES_AS_MANY)]
    if not len(rare) or labels.inferred_type != "string":
        return
    loose, pairs = loosely(labels), []
    digits = pd.factorize(loose.str.replace("[^0-9]+", "", regex=True))[0]
    for own in rare[~loose.duplicated(keep=False)[rare]][: max(_MOST_COMPARISONS // len(labels), 1)]:
        others = np.flatnonzero((digits == digits[own]) & (rows >= _TIMES_AS_MANY * max(rows[own], 1)))
        places = dict(zip(loose[others], others, strict=True))
        close = difflib.get_close_matches(loose[own], places, cutoff=0.75)
        if alike := [text for text in close if _is_slip(loose[own], text)]:
            pairs.append(f"{quoted(labels[own])} (like {quoted(labels[places[alike[0]]])})")
    if pairs:
        warn(
            f"Column {labels.name!r} of the census has labels on very few rows that are nearly those of "
            f"other areas: {', '.join(pairs[:8])}{', ...' if len(pairs) > 8 else '.'} They count as areas "
            "without a sample; if they are mistyped, correct them."
        )


def _is_slip(rare: str, usual: str) -> bool:
    """Whether the two differ only between letters and digits, or in the letters of one long word."""
    ours, theirs = (re.findall(r"[^\W_]+", text) for text in (rare, usual))
    if "".join(ours) == "".join(theirs):
        return re.findall("[0-9]+", rare) == re.findall("[0-9]+", usual) or len(theirs) == 1
    if len(ours) != len(theirs):
        return False
    (first, second), *more = (pair for pair in zip(ours, theirs, strict=True) if pair[0] != pair[1])
    if more or len(second) <= _SHORT_WORD or not (first + second).isalpha():
        return False
    shared = sum(block.size for block in difflib.SequenceMatcher(None, first, second).get_matching_blocks())
    return shared >= max(len(first), len(second)) - 1
