"""From bytes to text: the byte-order mark, then UTF-8, then a guess that is reported."""

import codecs
import re

from smallarea.base.errors import InputError, quoted
from smallarea.base.notes import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = {
    "cp1252": "Western European",
    "cp1250": "Central European",
    "cp1251": "Cyrillic",
    "cp1256": "Arabic",
    "gbk": "Chinese",
    "cp932": "Japanese",
    "cp949": "Korean",
}
_ICONV_NAMES = {
    "mac-roman": "MACINTOSH",
    "mac-latin2": "MAC-CENTRALEUROPE",
    "mac-iceland": "MAC-IS",
    "shift_jis": "SHIFT_JIS",
    "big5hkscs": "BIG5-HKSCS",
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
}
_WORD = re.compile(rb"[A-Za-z]{0,30}[\x80-\xff][A-Za-z\x80-\xff]{0,30}")


def check_encoding(encoding: object) -> str:
    """Python's name for the encoding that the user gave."""
    try:
        "a".encode(encoding)  # type: ignore[arg-type]
        name = codecs.lookup(encoding).name  # type: ignore[arg-type]
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"encoding={encoding!r} is not known. Usual ones are 'utf-8', 'utf-16' and 'cp1252'."
        ) from None
    return "utf-8" if name == "utf-8-sig" else name


def iconv_name(encoding: str) -> str:
    """The name by which the libraries in C know an encoding that `check_encoding` has named."""
    name = _ICONV_NAMES.get(encoding, encoding.upper().replace("_", "-"))
    return re.sub("^ISO(?=[0-9])", "ISO-", name)


def detect_encoding(data: bytes, where: str, *, whole: bool = True) -> str:
    """The encoding of `data`, which is only the start of the text unless `whole`."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", data[:4000])) > max(3, len(data[:4000]) / 25):
        raise InputError(
            f"{where} is neither text nor a known data format. It may be damaged. "
            "Save the table as CSV, xlsx, Parquet, Stata, SPSS, SAS or R data."
        )
    try:
        if not data.isascii():
            codecs.utf_8_decode(data, "strict", whole)
    except UnicodeDecodeError as error:
        return _code_page(data, error.start, where)
    return "utf-8"


def decode(data: bytes, encoding: str, where: str, *, whole: bool = True) -> str:
    """The text without its byte-order mark."""
    try:
        return codecs.getincrementaldecoder(encoding)().decode(data, whole).lstrip("\ufeff")
    except UnicodeError as error:
        before = data[: getattr(error, "start", 0)].decode(encoding, "replace")
        line = 1 + (before.count("\n") or before.count("\r"))
        raise InputError(
            f"{where} is not {encoding} text: line {line} fails after {quoted(before[-20:])}. "
            "Give the right encoding=, or save the file as UTF-8."
        ) from error


def _code_page(data: bytes, position: int, where: str) -> str:
    """Windows-1252 if the words look Western European; any other script needs the user's word."""
    start = max(position - 30, 0)
    words = _WORD.findall(data[max(position - 500_000, 0) : position + 500_000])
    word = next(m.group() for m in _WORD.finditer(data, start) if m.end() > position)
    line = 1 + (data.count(b"\n", 0, position) or data.count(b"\r", 0, position))
    found = f"{where} is not UTF-8: line {line} has"
    if data.startswith(codecs.BOM_UTF8) or sum(map(_is_utf8, words)) > len(words) / 2:
        raise InputError(
            f"{where} mixes UTF-8 with another encoding: line {line} has "
            f"{quoted(word.decode(errors='replace'))}. Type that word again and save the file as UTF-8."
        )
    foreign = sum(bool(re.search(rb"[\x80-\xff]{3}", word)) for word in words)
    if foreign > len(words) / 10 or re.search(rb"[\x81\x8d\x8f\x90\x9d]", data):
        readings = [
            f"{quoted(word.decode(page, 'replace'))} with encoding={page!r} ({script})"
            for page, script in _CODE_PAGES.items()
        ]
        raise InputError(
            f"{found} a word that reads {', '.join(readings)}. Give the right one, or save the file as UTF-8."
        )
    warn(
        f"{found} {quoted(word.decode('cp1252'))} when read as Western European (cp1252). If that is "
        "misspelled, give the encoding, such as encoding='cp1250', or save the file as UTF-8."
    )
    return "cp1252"


def _is_utf8(word: bytes) -> bool:
    return "\ufffd" not in word.decode(errors="replace")
