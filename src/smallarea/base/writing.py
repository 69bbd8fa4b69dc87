"""Output files that appear whole or not at all, and never in place of an input."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from smallarea.base import sources
from smallarea.base.errors import InputError
from smallarea.base.types import PathLike


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Return `path` if a file can be written there. Commands call this before the work starts.

    The file may not be one of `inputs`, under any name, nor a file read in an enclosing
    `sources.recorded` block, nor lie in a folder that is one of those.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The output must be the path of a file, not {type(path).__name__}.")
    target = Path(os.path.expanduser(path))
    name = repr(str(target))
    if "\0" in str(target):
        raise InputError(f"The output {name} has a null character in its name. Choose another name.")
    try:
        folder = _resolved(target).parent
        if target.is_dir():
            raise InputError(f"The output {name} is a folder. Give the name of a file in it.")
        if not folder.is_dir():
            raise InputError(f"Cannot write {name}: there is no folder {str(folder)!r}. Create it first.")
        read = (*inputs, *sources.read_so_far())
        if any(_same_file(target, source) for source in read):
            raise InputError(f"The output {name} would overwrite an input. Choose another name.")
        for source in filter(os.path.isdir, read):
            if folder.is_relative_to(os.path.realpath(source)):
                raise InputError(
                    f"The output {name} is in the folder {str(source)!r}, which is given as an input. It "
                    "could overwrite a part of that, or be read as one next time. Choose another place."
                )
        if target.exists() and not target.is_file():
            raise InputError(f"The output {name} is not an ordinary file. Choose another name.")
        if not os.access(folder, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
            raise InputError(f"Cannot write {name}: it or its folder is read-only. Choose another place.")
    except OSError as error:
        raise _cannot_write(target, error) from error
    return target


@contextmanager
def whole_file(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Give a path to write to, and move that file to `path` once the block has ended without an error.

    The draft has the same file name as `path`, in a temporary folder beside it. On any failure or
    interrupt it is removed, and an earlier file at `path` stays as it was.
    """
    target = check_output(path, inputs)
    final = _resolved(target)
    folder = final.parent / f".smallarea-{os.urandom(8).hex()}"
    try:
        # On Windows a file keeps the rights of the folder that it was made in, which must not be private.
        folder.mkdir(0o777 if os.name == "nt" else 0o700)
        yield (draft := folder / target.name)
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if final.exists():
            shutil.copymode(final, draft)
        os.replace(draft, final)
    except OSError as error:
        raise _cannot_write(target, error) from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _resolved(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _same_file(target: Path, source: PathLike) -> bool:
    try:
        return os.path.samefile(target, os.path.expanduser(source))
    except OSError:
        return False


def _cannot_write(target: Path, error: OSError) -> InputError:
    hint = " If another program has it open, close it there." if isinstance(error, PermissionError) else ""
    return InputError(f"Cannot write {str(target)!r}: {error.strerror or error}.{hint}")
