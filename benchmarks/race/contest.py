"""The order of the race: for each job, smallarea at both sizes, and then each peer."""

import math
import os
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from race import inputs, table
from race.agreement import Agreement, compare
from race.jobs import COMPILING, JOBS, OURS
from race.process import Outcome, Runner

WARM_UP, SIZES = 40, (314, 3143)
# A peer is stopped once it has shown the aim of 100 times, with a margin, but gets the shortest time in any
# case. At unit level the aim is only to be ahead. Times are CPU seconds.
AIM, SHORTEST, LONGEST_AT_UNIT_LEVEL = 110, 5, 20
OUR_LIMIT = 300


@dataclass(frozen=True)
class Lane:
    """One peer on one job, with an outcome for each size."""

    name: str
    peer: str
    ours: list[Outcome]
    theirs: list[Outcome]
    agreement: Agreement | None

    @property
    def troubles(self):
        """For a disagreement and for a failure: its known cause or None, and what was seen."""
        job, found = JOBS[self.name], []
        if self.agreement is not None and not self.agreement.close:
            found.append((job.differences.get(self.peer), "the results differ"))
        if failed := [outcome.message for outcome in self.theirs if outcome.status == "failed"]:
            found.append((job.failures.get(self.peer), failed[0]))
        return found


def add_arguments(parser):
    peers = sorted({peer for job in JOBS.values() for peer in job.peers.split()})
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS, metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--peers", nargs="+", choices=peers, default=peers, help="only these")
    parser.add_argument(
        "--peer-python",
        default=os.environ.get("SMALLAREA_PEER_PYTHON", sys.executable),
        help="the interpreter that has svy-sae and samplics (default: $SMALLAREA_PEER_PYTHON, or this one)",
    )
    parser.add_argument(
        "--limit", type=float, help=f"CPU seconds for a run (default: up to {AIM} times smallarea's)"
    )
    parser.add_argument("--memory", type=float, default=4, help="gigabytes for a run (default: 4)")


def run(arguments):
    """Race and print the tables. Return whether every disagreement and failure is a known one."""
    if sys.platform != "linux":
        print("Skipped: the race reads CPU time and memory from /proc, so it needs Linux.")
        return True
    with tempfile.TemporaryDirectory() as root:
        folders = {areas: Path(root) / str(areas) for areas in (WARM_UP, *SIZES)}
        runner = Runner(arguments.peer_python, 1e3 * arguments.memory, folders[WARM_UP])
        versions = {peer: runner.version(peer) for peer in arguments.peers}
        for peer, version in versions.items():
            print(f"- {peer} {version}" if version else f"- {peer} is not installed: skipped", flush=True)
        for areas, folder in folders.items():
            inputs.write(folder, areas)
        lanes = []
        for name in arguments.jobs:
            if peers := [peer for peer in JOBS[name].peers.split() if versions.get(peer)]:
                lanes += race(name, peers, runner, folders, arguments.limit)
    if lanes:
        print(f"\n{table.summary(lanes, SIZES)}\n\n{table.details(lanes, SIZES)}\n\n{table.remarks(lanes)}")
    return all(cause for lane in lanes for cause, _ in lane.troubles)


def race(name, peers, runner, folders, limit):
    job = JOBS[name]
    ours = [runner.run(OURS, name, folders[areas], OUR_LIMIT) for areas in SIZES]
    for outcome in ours:
        if outcome.status != "done":
            sys.exit(f"{OURS} did not finish {name} ({outcome.status}). {outcome.message}")
    for peer in peers:
        enough = math.ceil(AIM * ours[-1].cpu / job.scale_of(peer))
        seconds = limit or max(enough if job.is_area_level else min(enough, LONGEST_AT_UNIT_LEVEL), SHORTEST)
        theirs = []
        for areas in SIZES:
            if theirs and theirs[-1].status in ("time", "memory"):
                theirs.append(replace(theirs[-1], message="not tried"))
            else:
                theirs.append(runner.run(peer, name, folders[areas], seconds))
        lane = Lane(name, peer, ours, theirs, agreement(job, peer, ours, theirs))
        print(table.detail(lane), file=sys.stderr, flush=True)
        yield lane


def agreement(job, peer, ours, theirs):
    """Compare at every size that the peer finished, or else on the warm-up; give the worst or the largest."""
    pairs = [
        (areas, mine.result, other.result)
        for areas, mine, other in zip(SIZES, ours, theirs, strict=True)
        if other.status == "done"
    ]
    if not pairs and theirs[0].warm is not None:
        areas, mine = (SIZES[0], ours[0].result) if peer in COMPILING else (WARM_UP, ours[0].warm)
        pairs = [(areas, mine, theirs[0].warm)]
    found = [compare(job, peer, *pair) for pair in pairs]
    return max(found, key=lambda one: (not one.close, one.areas), default=None)
