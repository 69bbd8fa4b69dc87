"""The tables of a study, from its stored records. Bold marks a figure outside the target."""

import math

import design_based
from cases import SIZES, STUDIES
from jobs import DESIGN_BASED, jobs_of
from measure import GROUPS, figures

MOST_BIAS = 5.0
COVERAGE = (93.5, 96.5)
_COLUMNS = [f"{group}: {figure}" for group in GROUPS for figure in ("bias", "coverage")]


def study_tables(study, cache):
    """The Markdown for one study: its tables, and the CPU time that it took."""
    if study == DESIGN_BASED:
        tables = [_design_table(indicator, cache) for indicator in design_based.INDICATORS]
    else:
        tables = [
            _table([f"{size} sampled areas", "MSE", *_COLUMNS, "runs"], _rows(study, size, cache))
            for size in reversed(SIZES)
        ]
    seconds = sum(record["seconds"] for job in jobs_of(study) for record in cache.read(*job.key))
    return "\n\n".join([f"## {study}", *tables, f"Seed {cache.seed}, {seconds / 60:.1f} CPU minutes."])


def _rows(study, size, cache):
    for case in STUDIES[study]:
        records = cache.read(study, case.model, case.mse, size)
        failed = sum("failure" in record for record in records)
        runs = f"{len(records)}, {failed} failed" if failed else str(len(records))
        for part in case.parts:
            model = f"{case.model}: {part}" if len(case.parts) > 1 else case.model
            cells = [
                cell for group in GROUPS for cell in _cells(figures(records, part, group), size == SIZES[-1])
            ]
            yield [
                model,
                f"{case.mse} (default)" if case.default else case.mse,
                *cells,
                runs,
            ]


def _cells(found, judged):
    return [
        _cell(found.bias, found.bias_se, "+", (-MOST_BIAS, MOST_BIAS) if judged else None),
        _cell(found.coverage, found.coverage_se, "", COVERAGE if judged else None),
    ]


def _cell(value, error, sign, target):
    if not math.isfinite(value):
        return "none"
    shown = round(100 * value, 1) + 0.0
    text = f"{shown:{sign}.1f} ± {100 * error:.1f}".replace("-", "−")
    return text if target is None or target[0] <= shown <= target[1] else f"**{text}**"


def _design_table(indicator, cache):
    stored = [cache.read(DESIGN_BASED, name, indicator) for name in design_based.POPULATIONS]
    rows, errors = [], []
    for estimator in stored[0][0]["scores"]:
        found = [design_based.figures(records, estimator) for records in stored]
        cells = ["{:.0f} / {:+.1f} / {:.0f}".format(*100 * values).replace("-", "−") for values, _ in found]
        rows.append([estimator, *cells])
        errors += [100 * error for _, error in found]
    largest = " / ".join(f"{max(column):.1f}" for column in zip(*errors, strict=True))
    failed = sum(record["failed"] for records in stored for record in records)
    return (
        f"{_table([f'`{indicator}`', *design_based.POPULATIONS], rows)}\n\n"
        f"The largest simulation errors in this table are {largest}. Fits that failed: {failed}."
    )


def _table(header, rows):
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
