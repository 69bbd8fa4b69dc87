"""Which area of a result each shape belongs to."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from smallarea.base.arrays import Ints
from smallarea.base.errors import InputError, counted, did_you_mean, listing, quoted
from smallarea.base.notes import warn
from smallarea.base.types import Label, Table
from smallarea.inputs.codebook import known_codes
from smallarea.inputs.key import Key, parts, split
from smallarea.inputs.labels import (
    label_column,
    match,
    mismatch,
    overlap,
    require_unique,
    spelling,
    unmatched,
)
from smallarea.inputs.tables import load_table


def link_shapes(
    attributes: pd.DataFrame, areas: pd.Index, shape_area: Label, link: Table
) -> tuple[Ints, pd.Index]:
    """A code for each row of the shapes, and the labels that the codes index.

    The labels are `areas`, followed by the ids of the shapes that belong to none of them. `attributes` has
    the shapes' columns. Areas without a shape are reported; when they are the majority, that is an error.
    """
    linked, wanted = (areas, areas) if link is None else _link(link, areas, shape_area)
    name = _id_column(attributes, wanted, shape_area)
    codes, ids = pd.factorize(label_column(attributes, name, "the shapes", "shape_area"))
    ids = ids.rename(name)
    source = "the result" if link is None else "the link table"
    found = match(wanted, ids, source, "the shapes")
    area_of = np.full(len(ids), -1)
    owners = np.arange(len(areas))
    if link is not None:
        rows, names = pd.factorize(linked)
        owners = match(names, areas, "the link table", "the result")[rows]
    area_of[found[found >= 0]] = owners[found >= 0]
    lost = areas[unmatched(areas, area_of)]
    if len(lost):
        detail = mismatch(wanted, ids, found, source, "the shapes")
        which = f" ({listing(lost)})" if link is not None else ""
        message = f"There is no shape for {counted(len(lost), 'area')} of {len(areas):,}{which}. {detail}"
        if 2 * len(lost) > len(areas):
            raise InputError(
                f"{message} Column {quoted(name)} of the shapes was used: name another with shape_area=, "
                "or give link=, a table of the areas and their ids in the shapes."
            )
        warn(message.strip())
    spare = np.flatnonzero(area_of < 0)
    area_of[spare] = len(areas) + np.arange(len(spare))
    return area_of[codes], areas.append(ids[spare]) if len(spare) else areas


def _link(link: Table, areas: pd.Index, shape_area: Label) -> tuple[pd.Index, pd.Index]:
    """The areas and the shape ids of a link table, row by row. An area may have several shapes."""
    own: Label
    other: Label
    if isinstance(link, Mapping | pd.Series):
        listed = {area: ids if isinstance(ids, list) else [ids] for area, ids in link.items()}
        pairs = [(area, own) for area, ids in listed.items() for own in ids]
        table, own, other = pd.DataFrame(pairs, columns=["area", "id"]), "area", "id"
    else:
        table = load_table(link, "link", labels=[areas.name, shape_area])
        if table.empty:
            raise InputError("link= is empty. Give a row for each area and its id in the shapes.")
        own = _own_column(table, areas)
        rest = [name for name in table if name not in parts(own)]
        if shape_area not in rest and len(rest) != 1:
            raise InputError(
                f"link= must have two columns, the areas and their ids in the shapes, but has "
                f"{listing(table.columns)}. Keep two, or give the column of ids the name in shape_area=."
            )
        other = shape_area if shape_area in rest else rest[0]
    table = table[parts(own, other)].drop_duplicates()
    ids = label_column(table, other, "the link table", "link")
    require_unique(ids, "the link table", "A shape can belong to one area only.")
    return label_column(table, own, "the link table", "link"), ids


def _own_column(table: pd.DataFrame, areas: pd.Index) -> Label:
    """The column of a link table that holds the areas; for a `Key`, one for each of its parts."""
    found = [part.name if part.name in table else _best_columns(table, part)[0] for part in split(areas)]
    return Key(*map(str, found)) if isinstance(areas.name, Key) else found[0]


def _id_column(attributes: pd.DataFrame, wanted: pd.Index, shape_area: Label) -> Label:
    """The column that the user named; else the one named like the areas; else the one that holds them."""
    columns = f"Their columns are {listing(attributes.columns, most=20) or 'none'}."
    if shape_area is not None:
        for name in parts(shape_area):
            if not isinstance(name, str | int) or name not in attributes:
                hint = did_you_mean(name, attributes.columns)
                raise InputError(f"The shapes have no column {quoted(name)}.{hint} {columns}")
        return shape_area
    if isinstance(wanted.name, Key):
        found = [str(_id_column(attributes, part.unique(), None)) for part in split(wanted)]
        if len(set(found)) < len(found):
            raise InputError(
                f"Name a column of the shapes for each of {wanted.name}: shape_area=sa.Key(...)."
            )
        return Key(*found)
    books = [codes for codes in known_codes() if all(label in codes for label in wanted)]
    for labels in (wanted, *(wanted.map(codes) for codes in books)):  # value labels, and then their codes
        if wanted.name in attributes and overlap(attributes[wanted.name], labels):
            return wanted.name
        if (best := _best_columns(attributes, labels)) and overlap(attributes[best[0]], labels):
            break
    else:
        raise InputError(
            f"No column of the shapes holds labels such as {listing(wanted[:3])}. {columns} "
            "If they name the areas otherwise, give link=, a table of the areas and their ids in the shapes."
        )
    first = attributes[best[0]].map(spelling)
    if any(not attributes[name].map(spelling).equals(first) for name in best[1:]):
        raise InputError(f"Columns {listing(best)} of the shapes could all name the areas. Give shape_area=.")
    if first.str.isdigit().all() and wanted.name != best[0]:
        # Row numbers match small codes just as well as the true codes do.
        warn(f"Column {quoted(best[0])} of the shapes was taken for the areas. To be sure, give shape_area=.")
    return best[0]


def _best_columns(table: pd.DataFrame, labels: pd.Index) -> list[Label]:
    scores = {name: overlap(column, labels) for name, column in table.items()}
    return [name for name, score in scores.items() if score == max(scores.values())]
