"""What is needed to make the result again."""

import hashlib
import platform
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

from smallarea import __version__
from smallarea.output.report.page import Chapter, Passage
from smallarea.results.summary import Section

_PACKAGES = ("numpy", "scipy", "pandas", "formulaic")
_LARGEST_HASHED = 500_000_000
_MOST_FILES = 30


def reproduction(calls: str, files: Iterable[str], recipe: str | None) -> Chapter:
    """The calls, the input files and the versions."""
    paths = [Path(name) for name in dict.fromkeys(files)]
    rows = [(path.name, _fingerprint(path)) for path in paths[:_MOST_FILES]]
    if len(paths) > _MOST_FILES:
        rows.append((f"and {len(paths) - _MOST_FILES:,} more", ""))
    versions = [f"{name} {metadata.version(name)}" for name in _PACKAGES]
    said = [
        f"Made with smallarea {__version__}, Python {platform.python_version()}, {', '.join(versions)}.",
        "A name in angle brackets stands for an earlier result, or for data held in memory. "
        * (recipe is None and "<" in calls)
        + "Random draws use the seed that is shown, or else 0, so the same inputs give the same result.",
    ]
    passage = Passage(
        paragraphs=said, tables=[Section("Input files, as they were when this report was written", rows)]
    )
    return Chapter("reproduce", "To reproduce", [passage], calls if recipe is None else recipe)


def _fingerprint(path: Path) -> str:
    try:
        if not path.is_file():
            return "a folder" if path.is_dir() else "no longer there"
        size = path.stat().st_size
        if size > _LARGEST_HASHED:
            return f"{size:,} bytes"
        with path.open("rb") as file:
            return f"{size:,} bytes, SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}"
    except OSError:
        return "could not be read"
