"""GeoJSON read with the standard library, so that a report has its map without any extra."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base import sources
from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError
from smallarea.base.types import Shapes
from smallarea.inputs.files.source import existing_file

Json = Mapping[str, Any]

_SUFFIXES = (".geojson", ".json")
_DEGREES = ("CRS84", "4326", "4258", "4269")


def is_geojson(shapes: object) -> bool:
    """Whether the shapes are GeoJSON, as a file or as a dict."""
    if isinstance(shapes, str | os.PathLike):
        return Path(shapes).suffix.lower() in _SUFFIXES
    return isinstance(shapes, Mapping)


def load_collection(shapes: Shapes) -> Json:
    """The feature collection in a file or a dict."""
    collection = shapes if isinstance(shapes, Mapping) else _read(existing_file(shapes))
    features = collection.get("features") if isinstance(collection, Mapping) else None
    if not isinstance(features, list | tuple) or not features or not all(map(_is_feature, features)):
        raise InputError(
            "The shapes are not a GeoJSON FeatureCollection with features. Save the boundaries as GeoJSON "
            "(not TopoJSON), as a GeoPackage or as a shapefile."
        )
    return collection


def attributes(collection: Json) -> pd.DataFrame:
    """The features' properties, and their `id` unless a property has that name."""
    rows = []
    for feature in collection["features"]:
        row = {"id": feature["id"]} if "id" in feature else {}
        row.update(feature.get("properties") or {})
        rows.append({key: value for key, value in row.items() if isinstance(value, str | int | float)})
    return pd.DataFrame(rows, index=range(len(rows)))


def crs_name(collection: Json) -> str | None:
    """The coordinate system that an older GeoJSON file names, unless that is longitude and latitude."""
    crs = collection.get("crs")
    name = (crs.get("properties") or {}).get("name") if isinstance(crs, Mapping) else None
    return name if isinstance(name, str) and not name.endswith(_DEGREES) else None


def rings(collection: Json) -> Iterator[tuple[int, bool, Floats]]:
    """For each ring: the position of its feature, whether it is a hole, and its points (n, 2)."""
    for position, feature in enumerate(collection["features"]):
        try:
            for polygon in _polygons(feature.get("geometry") or {}):
                for k, ring in enumerate(polygon):
                    if len(ring) >= 3:
                        yield position, k > 0, np.array(ring, dtype=float)[:, [0, 1]]
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"Feature {position + 1} of the shapes has faulty coordinates. Repair or remove it."
            ) from error


def _is_feature(feature: object) -> bool:
    return isinstance(feature, Mapping) and isinstance(feature.get("properties") or {}, Mapping)


def _polygons(geometry: Json) -> list[Sequence[Sequence[Sequence[float]]]]:
    kind = geometry.get("type")
    if kind == "GeometryCollection":
        return [polygon for part in geometry["geometries"] for polygon in _polygons(part)]
    if kind == "Polygon":
        return [geometry["coordinates"]]
    return geometry["coordinates"] if kind == "MultiPolygon" else []


def _read(path: Path) -> Json:
    sources.record(path)
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path.name!r} cannot be read as GeoJSON (in UTF-8): {error}") from error
