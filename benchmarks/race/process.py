"""Run one entrant on one job, in a process of its own: on one core, with limits on CPU time and memory.

The worker (worker.py or worker.R) does the job once to warm up and writes warm.csv, creates the file
`started`, does the timed runs, and writes result.csv and timing.txt. The limits are watched through /proc.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from race.jobs import COMPILING, JOBS, OURS, R_PEERS

HERE = Path(__file__).parent
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
PREPARATION = 90  # the CPU seconds, on top of the limit, for starting, reading, compiling and warming up
RECOMPILING = 2  # and those for compiling again in a timed run, where up to 0.6 were seen


@dataclass(frozen=True)
class Outcome:
    """`status` is "done", "time", "memory" or "failed". At a limit, `cpu` is a lower bound."""

    status: str
    cpu: float = 0.0
    wall: float = 0.0
    megabytes: float = 0.0
    result: pd.DataFrame | None = None
    warm: pd.DataFrame | None = None
    message: str = ""


@dataclass(frozen=True)
class Runner:
    peer_python: str
    megabytes: float
    warm_up: Path

    def version(self, entrant):
        """The version of an entrant, or None if it is not installed."""
        if entrant in R_PEERS:
            command = ["Rscript", "-e", f"cat(format(packageVersion('{entrant}')))"]
        else:
            asking = f"import importlib.metadata as m; print(m.version('{entrant}'))"
            command = [self._python(entrant), "-c", asking]
        try:
            return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
        except (OSError, subprocess.CalledProcessError):
            return None

    def run(self, entrant, name, inputs, limit):
        job = JOBS[name]
        if entrant in R_PEERS:
            worker = ["Rscript", HERE / "worker.R", HERE / "entrants" / f"{entrant}.R"]
        else:
            script = HERE / "entrants" / f"{entrant.replace('-', '_')}.py"
            worker = [self._python(entrant), HERE / "worker.py", script]
        warm_up = inputs if entrant in COMPILING else self.warm_up
        with tempfile.TemporaryDirectory() as folder, open(Path(folder) / "log", "w") as log:
            child = subprocess.Popen(
                [
                    *worker,
                    name,
                    str(job.replicates_of(entrant)),
                    warm_up,
                    inputs,
                    folder,
                    *job.tables.split(),
                ],
                stdout=log,
                stderr=log,
                env=os.environ | ONE_THREAD,
                preexec_fn=lambda: os.sched_setaffinity(0, {max(os.sched_getaffinity(0))}),
            )
            try:
                stopped = self._watch(
                    child, Path(folder) / "started", limit, RECOMPILING * (entrant in COMPILING)
                )
            finally:
                child.kill()
                child.wait()
            return _outcome(Path(folder), stopped)

    def _python(self, entrant):
        return sys.executable if entrant == OURS else self.peer_python

    def _watch(self, child, started, limit, grace):
        """Wait for the end; or for a limit, and give which, the job's CPU seconds and the peak memory."""
        start = None
        while child.poll() is None:
            begun = started.exists()
            cpu, megabytes = _usage(child.pid)
            if start is None and begun:
                start = cpu
            spent = 0.0 if start is None else max(cpu - start - grace, 0)
            if megabytes > self.megabytes:
                return "memory", spent, megabytes
            if start is None and cpu > PREPARATION + limit:
                return "failed", 0.0, megabytes  # it may have been compiling, so this bounds nothing
            if spent > limit:
                return "time", limit, megabytes
            time.sleep(0.05)
        return None


def _usage(pid):
    """The CPU seconds and the peak resident megabytes of a process so far."""
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    peak = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK"), int(peak[0]) / 1e3 if peak else 0.0


def _outcome(folder, stopped):
    warm = pd.read_csv(folder / "warm.csv") if (folder / "started").exists() else None
    timing = folder / "timing.txt"
    if figures := timing.exists() and timing.read_text().split():
        cpu, wall, kilobytes = map(float, figures)
        return Outcome("done", cpu, wall, kilobytes / 1e3, pd.read_csv(folder / "result.csv"), warm)
    if stopped:
        status, cpu, megabytes = stopped
        message = "The warm-up did not end in time." if status == "failed" else ""
        return Outcome(status, cpu, megabytes=megabytes, warm=warm, message=message)
    last_lines = (folder / "log").read_text(errors="replace").strip().splitlines()[-3:]
    return Outcome("failed", warm=warm, message=" ".join(" ".join(last_lines).split()))
