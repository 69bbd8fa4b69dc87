"""A small writer of sas7bdat files (32-bit, little-endian, uncompressed), since no dependency has one."""

import math
import struct

import pandas as pd

MAGIC = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
HEADER, PAGE, TEXT_WIDTH = 1024, 4096, 24
ENCODINGS = {"utf-8": 20, "cp1252": 62}
MISSING = bytes.fromhex("0000000000feffff")


def write_sas7bdat(table, path, encoding="utf-8"):
    """Numbers, text and dates. One page describes the columns, and the others hold the rows."""
    widths = [8 if column.dtype.kind in "ifM" else TEXT_WIDTH for _, column in table.items()]
    rows = [b"".join(row) for row in zip(*(cells(table[name], encoding) for name in table), strict=True)]
    step = (PAGE - 24) // sum(widths)
    pages = [description(table, widths)]
    for start in range(0, len(rows), step):
        own = rows[start : start + step]
        pages.append((struct.pack("<16xHH4x", 0x100, len(own)) + b"".join(own)).ljust(PAGE, b"\0"))
    header = bytearray(MAGIC.ljust(HEADER, b"\0"))
    header[32:40], header[70] = b"\x22\x22\x00\x22\x22\x01\x021", ENCODINGS[encoding]
    header[84:164] = b"SAS FILE" + b"TABLE".ljust(64) + b"DATA".ljust(8)
    struct.pack_into("<III8x8s", header, 196, HEADER, PAGE, len(pages), b"9.0401M0")
    path.write_bytes(header + b"".join(pages))


def cells(column, encoding):
    if column.dtype.kind == "M":
        column = (column - pd.Timestamp("1960-01-01")).dt.days
    if column.dtype.kind in "if":
        return [MISSING if math.isnan(value) else struct.pack("<d", value) for value in column]
    return [text.encode(encoding).ljust(TEXT_WIDTH) for text in column.fillna("")]


def description(table, widths):
    text, names, attributes, formats = bytes(28) + b"DATE", b"", b"", []
    for j, (name, column) in enumerate(table.items()):
        names += struct.pack("<2xHH2x", len(text) + 2, len(name))
        text += name.encode()
        attributes += struct.pack("<II2xBx", sum(widths[:j]), widths[j], 1 if widths[j] == 8 else 2)
        formats.append(struct.pack("<I32xHH12x", 0xFFFFFBFE, 30, 4 * (column.dtype.kind == "M")))
    parts = [
        struct.pack("<I16xII8xI440x", 0xF7F7F7F7, sum(widths), len(table), len(widths)),
        struct.pack("<II4x", 0xF6F6F6F6, len(widths)),
        sized(0xFFFFFFFD, text),
        sized(0xFFFFFFFF, bytes(6) + names),
        sized(0xFFFFFFFC, bytes(6) + attributes),
        *formats,
    ]
    page, end = bytearray(PAGE), PAGE
    struct.pack_into("<HHH", page, 16, 0, len(parts), len(parts))
    for k, part in enumerate(parts):
        end -= len(part)
        page[end : end + len(part)] = part
        struct.pack_into("<II", page, 24 + 12 * k, end, len(part))
    return bytes(page)


def sized(signature, body):
    return struct.pack("<IH", signature, len(body) + 2) + body + bytes(8)
