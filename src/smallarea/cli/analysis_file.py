"""Reading an analysis file, and checking every key before any work starts."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import click

from smallarea.base import sources
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.cli import analysis_keys as keys
from smallarea.cli.frame import input_files, missing_codes
from smallarea.flags.declare import Options
from smallarea.inputs.files.source import no_such_file
from smallarea.inputs.options import one_of

_MOST_BYTES = 1_000_000


@dataclass(frozen=True)
class Analysis:
    """A checked file. Each of the `sections` that it has holds every key, with paths that lead from here."""

    text: str
    top: Options
    sections: Mapping[str, Options]
    reading: Mapping[str, Options]


def read_analysis(path: str) -> Analysis:
    """Read the file at `path`. Paths inside it are relative to its folder."""
    text = _text(path)
    try:
        given = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path!r} is not valid TOML: {error}. Put text in straight quotes, and write a path with / or "
            "in single quotes."
        ) from error
    _check_format(given.get("format"))
    folder = os.path.dirname(os.path.expanduser(path))
    tables = {name: given.pop(name) for name in (*keys.SECTIONS, "read") if name in given}
    for name, value in given.items():
        if isinstance(value, dict | list):
            known = [*keys.SECTIONS, "read"]
            raise InputError(
                f"There is no section [{name}].{did_you_mean(name, known)} The sections are {listing(known)}."
            )
    top = _checked(given, keys.TOP, "the top of the file", folder)
    reading = {
        _located(name, folder): _reading(_checked(table, keys.READ, f'[read."{name}"]', folder))
        for name, table in _table(tables.pop("read", {}), "[read]").items()
    }
    kind = _table(tables.get("model", {}), "[model]").get("kind", keys.MODELS[0])
    model = one_of(kind.replace("-", "_") if isinstance(kind, str) else kind, keys.MODELS, "kind")
    _share_area(tables)
    sections, inputs = {}, []
    for name, table in tables.items():
        allowed = keys.section_keys(name, model)
        sections[name] = _checked(
            {**table, "kind": model} if name == "model" else table, allowed, f"[{name}]", folder
        )
        inputs += [] if name == "output" else input_files(allowed, sections[name])
    _check_files(inputs, reading)
    return Analysis(text, top, sections, reading)


def _reading(given: Options) -> Options:
    return {**given, "missing": missing_codes(given["missing"])}


def _text(path: str) -> str:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read {path!r}: {error.strerror}. `smallarea init` writes such a file."
        ) from error
    if len(raw) > _MOST_BYTES:
        raise InputError(f"{path!r} is too large for an analysis file. `smallarea init` writes one.")
    sources.record(path)
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"Line {line} of {path!r} is not in UTF-8. Save the file in that encoding."
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _check_format(version: object) -> None:
    if version is None:
        raise InputError(f"The analysis file must begin with its version: format = {keys.FORMAT}")
    if type(version) is int and version > keys.FORMAT:
        raise InputError(
            f"The analysis file has format {version}, from a later smallarea. Upgrade to run it."
        )
    if type(version) is not int or version < 1:
        raise InputError(
            f"format = {version!r} is not a version of the analysis file. Write format = {keys.FORMAT}"
        )


def _table(value: object, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a section, with its name in single brackets and keys below it.")
    return value


def _share_area(tables: dict[str, Any]) -> None:
    """A unit-level model of the survey's records has the area of [direct] unless it names its own."""
    area = _table(tables.get("direct", {}), "[direct]").get("area")
    area = area[0] if isinstance(area, list) and len(area) == 1 else area
    model = tables.get("model", {})
    if isinstance(area, str) and "data" not in model and model.get("kind", keys.MODELS[0]) != keys.MODELS[0]:
        model.setdefault("area", area)


def _checked(table: object, allowed: Sequence[click.Parameter], where: str, folder: str) -> dict[str, Any]:
    given, by_name = _table(table, where), {str(key.name): key for key in allowed}
    for name in given:
        if name not in by_name:
            raise InputError(f"There is no key {name!r} in {where}.{_hint(name, by_name, where)}")
    values = {}
    for name, key in by_name.items():
        if name in given:
            values[name] = _converted(given[name], key, f"{name} in {where}", folder)
        elif key.required:
            raise InputError(f"The key {name!r} is missing in {where}. {getattr(key, 'help', '')}")
        else:
            default = key.to_info_dict()["default"]
            values[name] = () if key.multiple else default
    return values


def _hint(name: str, own: Mapping[str, Any], where: str) -> str:
    hint = did_you_mean(name, own)
    homes = [
        f"[{section}]" for section in keys.SECTIONS if any(k.name == name for k in keys.section_keys(section))
    ]
    homes += ["the top of the file, above the first section"] * any(key.name == name for key in keys.TOP)
    if homes := [home for home in homes if home != where]:
        hint += f" It is a key of {' and of '.join(homes)}."
    return f"{hint} The keys here are {listing(list(own), most=50)}."


def _converted(value: Any, key: click.Parameter, subject: str, folder: str) -> Any:
    """The value as the command's option would give it."""
    if key.type is keys.ANY:
        return value
    if not key.multiple:
        return _single(value, key, subject, folder)
    if isinstance(value, dict):
        value = [
            f"{name}={','.join(map(str, item)) if isinstance(item, list) else item}"
            for name, item in value.items()
        ]
    return tuple(
        _single(item, key, subject, folder) for item in (value if isinstance(value, list) else [value])
    )


def _single(value: Any, key: click.Parameter, subject: str, folder: str) -> Any:
    if isinstance(key.type, click.Choice):
        return one_of(value, key.type.choices, subject)
    kinds: dict[str, tuple[tuple[type, ...], str]] = {
        "boolean": ((bool,), "true or false"),
        "integer": ((int,), "a whole number"),
        "float": ((int, float), "a number"),
        "path": ((str,), "a path in quotes"),
    }
    if (
        key.type.name == "text"
        and isinstance(value, list)
        and all(type(item) in (int, float) for item in value)
    ):
        return ",".join(map(str, value))
    types, wanted = kinds.get(key.type.name, ((str, int, float), "text in quotes"))
    if type(value) not in types or "\0" in str(value):
        raise InputError(f"{subject} must be {wanted}, not {value!r}.")
    if key.type.name == "path":
        return _located(value, folder)
    return str(value) if key.type.name == "text" else value


def _located(path: str, folder: str) -> str:
    return os.path.join(folder, os.path.expanduser(path))


def _check_files(inputs: Sequence[str], reading: Mapping[str, Options]) -> None:
    for path in inputs:
        if not os.path.exists(path) and not set(path) & set("*?"):
            raise no_such_file(path, " Paths lead from the folder of the analysis file.")
        sources.record(path)
    for path in reading:
        if os.path.realpath(path) not in map(os.path.realpath, inputs):
            raise InputError(
                f"[read] has options for {path!r}, which no section reads.{did_you_mean(path, inputs)}"
            )
