"""The limit under which a CV counts as reliable."""

import math

from smallarea.base.notes import warn
from smallarea.inputs.options import number
from smallarea.results.contents import Contents
from smallarea.results.summary import RELIABLE_CV


def check_cv_limit(cv_limit: object, result: Contents | None = None) -> float:
    """The limit as a fraction. Any but the default is reported if the `result` has no use for one."""
    limit = number(cv_limit, "cv_limit (a fraction: 0.2 for 20%)", above=0, below=math.nextafter(1, 2))
    if result is not None and result.is_change and limit != RELIABLE_CV:
        warn("cv_limit has no effect on a change, which is judged by its interval and not by its CV.")
    return limit
