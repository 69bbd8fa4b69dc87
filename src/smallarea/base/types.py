"""Names for what users hand in, so that a signature says what it takes."""

import os
from collections.abc import Hashable
from typing import Any, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]
Label: TypeAlias = Hashable  # of an area, a period or a category

# These come from packages that are optional or have no types, and are checked where they enter.
Table: TypeAlias = Any  # a pandas or polars frame, an Arrow table, or the path of a file
Census: TypeAlias = Any  # a table, several files, a folder or a Dask frame
Shapes: TypeAlias = Any  # a GeoDataFrame, a GeoJSON dict, or the path of a file of boundaries
ByArea: TypeAlias = Any  # the name of a column, or a Series or mapping by area
Executor: TypeAlias = Any  # a Dask client
Sparse: TypeAlias = Any  # a sparse array of SciPy
