"""A result as a file: a workbook, a data file, or boundaries with the estimates attached."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from smallarea.base import sources
from smallarea.base.errors import InputError, require_flag
from smallarea.base.progress import progress_bar, progress_shown
from smallarea.base.types import Label, PathLike, Shapes
from smallarea.base.writing import whole_file
from smallarea.inputs.codebook import value_labels_known
from smallarea.output.columns import Words, flat_table, meanings, subject, with_label
from smallarea.output.export.ods import write_ods
from smallarea.output.export.sheets import result_sheets
from smallarea.output.export.spatial import with_shapes, write_spatial
from smallarea.output.export.tables import write_csv, write_parquet, write_stata
from smallarea.output.export.xlsx import write_xlsx
from smallarea.output.formats import SPATIAL_FORMATS, check_export
from smallarea.results.result import Result, contents
from smallarea.results.storage.archive import save
from smallarea.results.summary import RELIABLE_CV
from smallarea.tools.reliability import check_cv_limit


def export(
    fit: Result,
    path: PathLike,
    *,
    shapes: Shapes = None,
    shape_area: Label = None,
    link: object = None,
    cv_limit: float = 0.2,
    label: Words = None,
    progress: bool = True,
) -> Path:
    """Write a result to a file, in the format that the file's name ends in, and return its path.

    Every format holds the area, all columns of `fit.estimates`, and `reliable`. A workbook has two more
    sheets, on the model and with the notes. The file appears whole or not at all, and never replaces
    a file that the result was made from.

    Args:
        fit: The result of any estimator or tool.
        path: A name that ends in .xlsx, .ods, .csv, .parquet, .dta (Stata), .gpkg or .geojson; or in
            .sae, for what `save` writes.
        shapes: The boundaries, for .gpkg and .geojson: a file, a GeoDataFrame or GeoJSON as a dict.
        shape_area: The column of the shapes that names the areas. By default it is found from the labels.
        link: A table of two columns, or a mapping, from the result's areas to the ids in the shapes.
        cv_limit: An estimate is `reliable` when its CV is under this fraction.
        label: What is estimated, in words, for a workbook's heading and notes and for Stata's variable label.
            By default the response's label in a Stata or SPSS file, or else its name.
        progress: Whether long work shows a progress bar.
    """
    result, label = with_label(contents(fit), label)
    cv_limit = check_cv_limit(cv_limit, result)
    require_flag(progress, "progress")
    kind = check_export(path, has_shapes=shapes is not None)
    if kind not in SPATIAL_FORMATS and any(given is not None for given in (shapes, shape_area, link)):
        raise InputError(
            f"A {kind} file holds no boundaries. Leave out shapes=, shape_area= and link=, "
            "or write a .gpkg or .geojson file."
        )
    if kind == ".sae":
        if isinstance(label, Mapping) or cv_limit != RELIABLE_CV:
            raise InputError("A .sae file keeps no cv_limit=, and only one label=. Give them to sa.report.")
        return save(Result(replace(result, label=label or result.label)), path)
    table, name = flat_table(result, cv_limit), subject(result, label)
    with sources.recorded() as read, value_labels_known([result.area_table]):
        if kind in SPATIAL_FORMATS:
            table = with_shapes(table, result, shapes, shape_area, link)
    with whole_file(path, [*result.sources, *read]) as draft:
        if kind == ".csv":
            write_csv(table, draft)
        elif kind == ".parquet":
            write_parquet(table, draft)
        elif kind == ".dta":
            write_stata(table, draft, meanings(result, cv_limit, name))
        elif kind in SPATIAL_FORMATS:
            write_spatial(table, draft)
        else:
            with progress_shown(progress), progress_bar("Writing", len(table)) as advance:
                sheets = result_sheets(result, table, cv_limit, name, advance)
                (write_xlsx if kind == ".xlsx" else write_ods)(sheets, draft)
    return Path(os.path.expanduser(path))
