"""The race in Markdown."""

import math
from itertools import groupby

from race.jobs import JOBS, R_PEERS


def summary(lanes, sizes):
    """For each job and size: our time, and the ratio to it of the fastest peer in R and in Python."""
    rows = []
    for name, group in groupby(lanes, key=lambda lane: lane.name):
        group = list(group)
        in_r = [lane for lane in group if lane.peer in R_PEERS]
        in_python = [lane for lane in group if lane.peer not in R_PEERS]
        cells = [
            cell
            for size, ours in enumerate(group[0].ours)
            for cell in (_seconds(ours.cpu), _fastest(in_r, size), _fastest(in_python, size))
        ]
        rows.append(_row([_title(name), *cells]))
    return _table(["job", *(head for areas in sizes for head in (f"{areas:,} areas", "R", "Python"))], rows)


def details(lanes, sizes):
    """Every run: CPU time, wall time in brackets and peak memory; and the agreement of the results."""
    by_size = [head for areas in sizes for head in (f"{areas:,} areas", "MB", "ratio")]
    rows = []
    for name, group in groupby(lanes, key=lambda lane: lane.name):
        group = list(group)
        ours = [cell for run in group[0].ours for cell in (_times(run), _megabytes(run), "")]
        rows += [_row([f"**{_title(name)}**", *ours, "", "", ""]), *map(detail, group)]
    return _table(["job and peer", *by_size, "compared at", "estimates", "MSEs"], rows)


def detail(lane):
    job = JOBS[lane.name]
    few = job.replicates_of(lane.peer)
    cells = [lane.peer + (f", {few} replicates" if few < job.replicates else "")]
    for size, run in enumerate(lane.theirs):
        cells += [_times(run), _megabytes(run), _ratio(lane, size)]
    found = lane.agreement
    if found is None:
        return _row([*cells, "none", "", ""])
    mse = "" if math.isnan(found.mse) else f"{found.mse:.1g}"
    return _row(
        [*cells, f"{found.areas:,}" + ("" if found.close else ", **differs**"), f"{found.estimate:.1g}", mse]
    )


def remarks(lanes):
    """Each disagreement and failure, with its cause if that is known."""
    return "\n".join(
        f"- {JOBS[lane.name].title}, {lane.peer}: {cause or f'**not explained**: {seen}'}"
        for lane in lanes
        for cause, seen in lane.troubles
    )


def _fastest(lanes, size):
    """A peer that was stopped competes with its lower bound, so the ratio is never overstated."""
    lanes = [lane for lane in lanes if lane.theirs[size].status != "failed"]
    if not lanes:
        return ""
    lane = min(lanes, key=lambda lane: _whole_job(lane, size))
    return f"{lane.peer} {_ratio(lane, size)}"


def _whole_job(lane, size):
    return lane.theirs[size].cpu * JOBS[lane.name].scale_of(lane.peer)


def _ratio(lane, size):
    status = lane.theirs[size].status
    if status == "failed":
        return ""
    return ("" if status == "done" else "> ") + _figure(_whole_job(lane, size) / lane.ours[size].cpu)


def _times(run):
    if run.status == "done":
        return f"{_seconds(run.cpu)} ({_figure(run.wall * (1e3 if run.cpu < 0.995 else 1))})"
    if run.status == "failed":
        return "failed"
    return run.message or (f"over {run.cpu:g} s" if run.status == "time" else "out of memory")


def _megabytes(run):
    if run.status == "failed" or run.message:
        return ""
    return ("" if run.status == "done" else "> ") + f"{run.megabytes:,.0f}"


def _title(name):
    job = JOBS[name]
    return job.title + (f" of {job.replicates}" if job.replicates else "")


def _seconds(value):
    return f"{_figure(1e3 * value)} ms" if value < 0.995 else f"{_figure(value)} s"


def _figure(value):
    """Two significant digits."""
    return f"{float(f'{value:.2g}'):,g}"


def _row(cells):
    return f"| {' | '.join(cells)} |"


def _table(heads, rows):
    return "\n".join([_row(heads), "|---" * len(heads) + "|", *rows])
