"""The kinds of object that a stored result may hold, each under a tag that never changes.

A kind is a frozen dataclass whose fields are plain data: None, truth values, numbers, text, arrays, sparse
arrays, pandas objects, tuples, lists and dicts of these, graphs, public options, a `ModelFormula`, and other
kinds. Whatever can be worked out from the fields is a `cached_property`. The tag and the names of the fields
are the file format: the class may move or be renamed, and a new field needs a default.

Hold a formula as a `ModelFormula`, in a field or under a key named "formula", "formulas" or "error_model".
Those are the places that are guarded when a file is opened.

A pickle of format 1 names classes, many of which are gone. Their objects are read as `Old` bags, and
`results.storage.moved` says which kind each becomes. A kind whose fields differ from the old attributes is
`Converting`.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar, runtime_checkable

T = TypeVar("T")

CLASS_OF: dict[str, type] = {}
TAG_OF: dict[type, str] = {}


def kind(tag: str) -> Callable[[type[T]], type[T]]:
    """Let a dataclass be stored under `tag`, which is in lower case with hyphens."""

    def register(cls: type[T]) -> type[T]:
        if CLASS_OF.setdefault(tag, cls).__qualname__ != cls.__qualname__:
            raise TypeError(f"Two kinds have the tag {tag!r}.")
        TAG_OF[cls] = tag
        return cls

    return register


class Old:
    """An object of a pickle of format 1: its attributes, without its methods.

    `path` is its class, as "area.problem.AreaRecord", and `reduced` what that class was to be called with.
    Attributes that are options, graphs, formulas or of a listed kind are today's objects already.
    """

    path = ""
    reduced: tuple[Any, ...] = ()

    def __init__(self, *reduced: object) -> None:
        self.reduced = reduced

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"The stored {self.path} has no {name!r}; it has {list(vars(self))}.")


@runtime_checkable
class Converting(Protocol):
    """A kind that is made from an old object by more than copying attributes."""

    @classmethod
    def from_format_1(cls, old: Old) -> object:
        """Today's object, which may be of another kind."""
