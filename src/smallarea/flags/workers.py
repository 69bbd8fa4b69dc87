"""The options of the commands that read a census: local threads, or a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from smallarea.base.errors import InputError
from smallarea.base.extras import require
from smallarea.base.types import Executor
from smallarea.flags.declare import Options, option

OPTIONS = (
    option("--workers", type=int, metavar="N", help="The local threads (one for each core, up to 8)."),
    option(
        "--scheduler",
        metavar="ADDRESS",
        help="A Dask scheduler that you trust, as tcp://HOST:8786. Its workers must see the census's files.",
    ),
)
_CONNECT_SECONDS = 10


@contextmanager
def connected(options: Options) -> Iterator[Executor]:
    """The client of the scheduler that the options name, or None."""
    address = options["scheduler"]
    if address is not None and options["workers"] is not None:
        raise InputError("workers= counts local cores, and scheduler= names a cluster. Give one of them.")
    if address is None:
        yield None
        return
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("scheduler= is empty. Give an address such as tcp://127.0.0.1:8786.")
    distributed = require("distributed", "scheduler=")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r}: {str(error)[:200]}. Check the address, and that "
            "`dask scheduler` runs there."
        ) from error
    with client:
        yield client
