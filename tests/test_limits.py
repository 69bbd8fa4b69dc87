"""A request past a limit is refused before it takes the memory: here there is little to take."""

import gzip
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from smallarea.base import limits

SPARE_BYTES = 1_000_000_000
CPU_SECONDS = 120  # only so that a missing refusal ends
SETUP = f"""
import resource, sys, warnings
import numpy as np, pandas as pd
import smallarea as sa
from smallarea import *
from smallarea.inputs.formulas.guard import guard_formula

warnings.simplefilter("ignore")
rng, count = np.random.default_rng(0), 20_000
table = pd.DataFrame(rng.normal(size=(count, 4)) * 2, columns=["y", "x", "z", "w"]).assign(
    area=np.arange(count), v=1.0, code=np.arange(count) % 1500,
    **{{f"b{{i}}": rng.choice(["no", "yes"], count) for i in range(30)}},
)
units = pd.concat([table, table.assign(y=table.y + rng.normal(size=count))], ignore_index=True)

def fit(formula="y ~ x", rows=count, **options):
    return sa.fay_herriot(guard_formula(formula), table[:rows], area="area", variance="v", **options)

def poverty(**options):
    return sa.ebp("y ~ x", units, units, area="area", transform=None, threshold=0.1, workers=1, **options)

large, survey, many = fit(), sa.Survey(units, weights="v"), sa.Bootstrap(1_000_000)
sa.read_table("small.csv")
import geopandas, pyogrio
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + {SPARE_BYTES},) * 2)
resource.setrlimit(resource.RLIMIT_CPU, ({CPU_SECONDS},) * 2)
for request in sys.argv[1:]:
    try:
        eval(request)
        print("It was carried out.", flush=True)
    except Exception as error:
        print(type(error).__name__, repr(str(error)), flush=True)
"""
REQUESTS = {
    "fit('y ~ ' + 'x + ' * 10_000 + 'z')": "characters in a formula",
    "fit('y ~ ' + '*'.join(f'b{i}' for i in range(30)))": "terms",
    "fit('y ~ ' + '(' * 500 + 'x' + ')' * 500)": "nested brackets",
    "fit('y ~ I(' + '+'.join('x' * 4000) + ')')": "",
    "fit('y ~ I(x * I(9)**99999999999)')": "not allowed",
    "fit('y ~ I(x * ((x is x) + 8)**99999999999)')": "not allowed",
    "fit('y ~ I(C(\"a\") * 99999999999)')": "not allowed",
    "fit('y ~ C(area)')": "categories in column 'area'",
    "fit('y ~ C(x * 2)')": "categories in C(x * 2)",
    "fit('y ~ x + C(x)')": "categories in C(x)",
    "fit('C(y * 2) ~ x')": "categories in C(y * 2)",
    "fit('y ~ C(code):C(code + 1)')": "columns in the design",
    "fit('y ~ ' + ':'.join(f'b{i}' for i in range(30)))": "columns in the design",
    "fit('y ~ poly(x, 20):bs(z, df=90):cr(w, df=90)')": "columns in the design",
    "sa.Bootstrap(10**9)": "replicates",
    "fit(mse=many)": "replicates × areas",
    "sa.nested_error('y ~ 1', units, area='area', mse=many)": "replicates × areas",
    "poverty(mse=many)": "replicates × areas",
    "sa.direct('y', survey, area='area', variance=many)": "replicates ×",
    "sa.criteria(large, replicates=10**9)": "replicates",
    "sa.criteria(large, replicates=10**6)": "replicates × areas",
    "sa.select(large, criterion='aicc', replicates=10**9)": "replicates",
    "sa.evaluate(units, {'a': len}, area='area', y='y', n=1, replicates=10**6)": "limit",
    "poverty(draws=10**9, indicators='gini')": "draws",
    "sa.draws(large, 10**9)": "draws",
    "sa.draws(large, 10**6)": "drawn values",
    "sa.ranks(large, n=10**6)": "drawn values",
    "sa.cross_validate(large, folds=10**12)": "folds",
    "sa.simulate(200_000)": "households",
    "sa.simulate(households=10**12)": "households",
    "sa.simulate(4_000_000, households=12)": "areas",
    "large.covariance()": "dense covariance",
    "sa.pairwise(large)": "areas to compare",
    "sa.read_table('huge.xlsx')": "bytes",
    "sa.read_table('far.xlsx')": "cells",
    "sa.read_table('huge.zip')": "bytes",
    "sa.read_table('huge.csv.gz')": "bytes",
    "sa.Graph.from_shapes('huge.zip', area='a')": "bytes",
}

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")


def write_files(folder):
    import xlsxwriter

    (folder / "small.csv").write_text("a,b\n1,2\n")
    with xlsxwriter.Workbook(folder / "far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "area")
        sheet.write(1_000_000, 16_000, 1)
    rows = b"1,2\n" * 2_500_000
    (folder / "huge.csv.gz").write_bytes(gzip.compress(rows) * (limits.EXPANDED_BYTES // len(rows) + 1))
    for name, member in [("huge.xlsx", "[Content_Types].xml"), ("huge.zip", "table.csv")]:
        with zipfile.ZipFile(folder / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(member, rows)
            archive.getinfo(member).file_size = limits.EXPANDED_BYTES + 1  # as the directory declares it


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    write_files(folder)
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", SETUP, *REQUESTS],
        cwd=folder,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    return done.stdout.splitlines() + [f"No answer: {done.returncode} {done.stderr[-500:]}"] * len(REQUESTS)


def test_each_request_is_refused(answers):
    # One test, so that parallel runs start one process.
    wrong = {
        request: answer
        for (request, words), answer in zip(REQUESTS.items(), answers, strict=False)
        if not (answer.startswith("InputError") and words in answer)
    }
    assert not wrong


def test_the_manual_states_each_limit():
    page = (Path(__file__).parent.parent / "docs" / "limits.md").read_text(encoding="utf-8")
    assert [name for name, limit in vars(limits).items() if name.isupper() and f"{limit:,}" not in page] == []
