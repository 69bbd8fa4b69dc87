"""Whether an output can be written. Commands ask before any work, so this imports none of the writers."""

from pathlib import Path

from smallarea.base import extras
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.types import PathLike
from smallarea.base.writing import check_output

SPATIAL_FORMATS = (".gpkg", ".geojson")
FORMATS = (".xlsx", ".ods", ".csv", ".parquet", ".dta", *SPATIAL_FORMATS, ".sae")


def check_export(path: PathLike, *, has_shapes: bool = False) -> str:
    """The format of `path`, such as ".csv", if it can be written."""
    target = check_output(path)
    kind = target.suffix.lower()
    if kind not in FORMATS:
        is_page = kind in (".html", ".htm")
        hint = " For a web page, use the report." if is_page else did_you_mean(kind, FORMATS)
        raise InputError(
            f"The name {target.name!r} does not end in a format that can be written.{hint} "
            f"The formats are {listing(FORMATS)}."
        )
    if kind in SPATIAL_FORMATS:
        if not has_shapes:
            raise InputError(f"A {kind} file needs the boundaries of the areas. Give them as shapes.")
        extras.require("geopandas", f"Writing a {kind} file")
    return kind


def check_report(path: PathLike) -> Path:
    """Return `path` if a report can be written there."""
    target = check_output(path)
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"A report is a web page, so its name must end in .html, unlike {target.name!r}. "
            "For a PDF, open the page and print it."
        )
    return target
