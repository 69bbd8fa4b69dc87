"""Limits far above real use, past which a request is refused before it takes time or memory."""

from smallarea.base.errors import InputError

FORMULA_CHARACTERS = 20_000
FORMULA_TERMS = 2_000
CATEGORY_LEVELS = 2_000
DESIGN_COLUMNS = 3_000
REPLICATES = 1_000_000
SIMULATED_AREAS = 200_000
DENSE_AREAS = 15_000
ARRAY_CELLS = 1_000_000_000
EXPANDED_BYTES = 2_000_000_000


def require_within(amount: float, limit: int, what: str, remedy: str) -> None:
    """Refuse `amount` of `what` (a plural, such as "replicates") when it is above `limit`."""
    if amount > limit:
        raise InputError(
            f"{round(min(amount, 10**30)):,} {what} are more than the limit of {limit:,}. {remedy}"
        )
