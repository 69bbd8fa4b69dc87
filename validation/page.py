"""The tables of docs/validation.md, written between its markers from the stored records."""

import math
import re

import design_based
from cases import SIZES, STUDIES
from jobs import DESIGN_BASED, NAMES, jobs_of
from measure import GROUPS, figures

MOST_BIAS = 5.0
COVERAGE = (93.5, 96.5)
MARKED = re.compile(r"(<!-- validation: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
_COLUMNS = [f"{group}: {figure}" for group in GROUPS for figure in ("bias", "coverage")]


def rewritten(page, cache):
    """The page with fresh tables. One whose records are not all stored stays as it is."""

    def fresh(found):
        name = found[2]
        studies = {"defaults": STUDIES, "cost": NAMES}.get(name, [name])
        if any(cache.read(*job.key) is None for study in studies for job in jobs_of(study)):
            return found[0]
        return f"{found[1]}\n{section(name, cache)}\n\n{found[3]}"

    return MARKED.sub(fresh, page)


def section(name, cache):
    """The Markdown for one marker: a study, "defaults" or "cost"."""
    if name == "defaults":
        rows = [row for study in STUDIES for row in _rows(study, SIZES[-1], cache, only_defaults=True)]
        return _table(["model", "MSE", *_COLUMNS, "runs"], rows)
    if name == "cost":
        return _cost(cache)
    if name == DESIGN_BASED:
        return "\n\n".join(_design_table(indicator, cache) for indicator in design_based.INDICATORS)
    return "\n\n".join(
        _table([f"{size} sampled areas", "MSE", *_COLUMNS, "runs"], _rows(name, size, cache))
        for size in reversed(SIZES)
    )


def _rows(study, size, cache, only_defaults=False):
    for case in STUDIES[study]:
        if only_defaults and not case.default:
            continue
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
                f"{case.mse} (default)" if case.default and not only_defaults else case.mse,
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


def _cost(cache):
    rows, total = [], 0.0
    for study in NAMES:
        jobs = jobs_of(study)
        minutes = sum(record["seconds"] for job in jobs for record in cache.read(*job.key)) / 60
        rows.append([f"`{study}`", f"{minutes:.1f}"])
        total += minutes
    return _table([f"study (seed {cache.seed})", "CPU minutes"], [*rows, ["all", f"{total:.0f}"]])


def _table(header, rows):
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
