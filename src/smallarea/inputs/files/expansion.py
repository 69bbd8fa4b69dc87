"""What a Parquet, Feather or statistical file takes in memory, found before it takes it.

A file may always expand tenfold, so that one without compression has no limit, as plain text has none.
"""

import pyarrow as pa
import pyarrow.compute as pc

from smallarea.base import limits
from smallarea.inputs.files.source import Source

CELL_BYTES = 8
_FREE_FACTOR = 10


def room_for(source: Source) -> int:
    """The bytes that the file's table may take."""
    return max(limits.EXPANDED_BYTES, _FREE_FACTOR * source.path.stat().st_size)


def require_room(size: int, source: Source) -> None:
    """Refuse a table of `size` bytes when that is more than the file has room for."""
    remedy = (
        f"{source} expands to that much or more. Save only the rows and columns that you need, or read it "
        "yourself and give the frame. A census may have any size."
    )
    limits.require_within(size, room_for(source), "bytes", remedy)


def require_small_parquet(data: bytes, source: Source) -> None:
    """Refuse by the sizes that the file declares, and then by the lengths of its texts."""
    from pyarrow import parquet

    metadata = parquet.read_metadata(pa.BufferReader(data))
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
    size = sum(max(chunk.total_uncompressed_size, CELL_BYTES * chunk.num_values) for chunk in chunks)
    require_room(size, source)
    # A text is stored once however many rows repeat it. At worst, it fills its chunk and all rows have it.
    texts = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page]
    if size + sum(chunk.total_uncompressed_size * chunk.num_values for chunk in texts) <= room_for(source):
        return
    names = list(dict.fromkeys(chunk.path_in_schema for chunk in texts))
    for column in parquet.ParquetFile(pa.BufferReader(data), read_dictionary=names).read(names).columns:
        size += sum(map(_spelled_out, column.chunks)) if pa.types.is_dictionary(column.type) else 0
    require_room(size, source)


def require_small_feather(data: bytes, source: Source) -> None:
    """Refuse by the number of cells, which is all that the file declares."""
    from pyarrow import dataset

    fragment = dataset.IpcFileFormat().make_fragment(pa.py_buffer(data))
    require_room(CELL_BYTES * fragment.count_rows() * len(fragment.physical_schema), source)


def _spelled_out(coded: pa.Array) -> int:
    return pc.sum(pc.binary_length(coded.dictionary).take(coded.indices)).as_py() or 0
