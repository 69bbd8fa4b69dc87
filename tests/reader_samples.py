"""One small table, and the checks that the tests of the file reader share."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import smallarea as sa

FILES = Path(__file__).parent / "inputs" / "files"
AREAS = pd.DataFrame(
    {
        "code": ["01001", "01003", "NA", "10005"],
        "name": ["Évora", "Gmünd", "São João", "Beja"],
        "n": [12, 7, 30, 5],
        "y": [1.5, np.nan, -0.25, 1234.5678],
    }
)


def read(path, **options):
    """The table, and the warnings joined into one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = sa.read_table(path, **options)
    return table, " ".join(str(warning.message) for warning in caught)


def check(path, warning="", expected=AREAS, **options):
    """The file holds `expected`, and gives a warning with these words or else none."""
    table, said = read(path, **options)
    plain = table.astype({name: "str" for name in table if table[name].dtype == "category"})
    pd.testing.assert_frame_equal(plain, expected, check_dtype=False, check_exact=True)
    assert warning in said if warning else not said


if __name__ == "__main__":
    AREAS.to_excel("areas.xlsx", index=False)
