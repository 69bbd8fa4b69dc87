"""What every pass over a census shares. Its pieces may be read in other threads, or on other machines."""

import re
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.notes import collected, silenced, warn
from smallarea.inputs.columns import Rows
from smallarea.inputs.formulas.design import Encoding
from smallarea.inputs.population.census import Piece

T = TypeVar("T")
# Applies a function to each piece, and gives what it yields for each, in the order of the pieces.
Reader = Callable[[Callable[[Piece], Iterator[Any]], Sequence[Piece]], Generator[Iterable[Any], None, None]]

# Evaluating a formula changes the filters of warnings, which threads share.
_FORMULA_LOCK = threading.Lock()
_PARTICULARS = re.compile(r"'[^']*[/\\][^']*'|rows? [0-9, and]+(more )?|(?<!\w)[0-9,]+")


def in_turn(
    function: Callable[[Piece], Iterator[T]], pieces: Sequence[Piece]
) -> Generator[Iterable[T], None, None]:
    """The `Reader` that takes one piece after the other, in this thread."""
    yield from map(function, pieces)


def reduced(reduce: Callable[[pd.DataFrame, Rows], T], piece: Piece) -> Iterator[tuple[T, tuple[str, ...]]]:
    """What `reduce` makes of each chunk, with the notes, which must travel with it to reach the user."""
    chunks = piece.chunks()
    while True:
        with silenced(), collected() as notes:
            chunk = next(chunks, None)
            if chunk is None:
                return
            value = reduce(*chunk)
        yield value, tuple(notes)


def encoded(encoding: Encoding, frame: pd.DataFrame, rows: Rows) -> Floats:
    """A chunk's design, from any thread."""
    with nullcontext() if encoding.spec is None else _FORMULA_LOCK:
        return encoding.encode(frame, rows)


class ChunkNotes:
    """Chunks repeat a note with other files, counts and rows. The first of each kind is enough."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def pass_on(self, notes: Iterable[str]) -> None:
        for note in notes:
            if (kind := _PARTICULARS.sub("", note)) not in self._said:
                self._said.add(kind)
                warn(note)
