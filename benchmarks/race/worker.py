"""Time one job of a Python entrant; see process.py. It runs under the entrant's interpreter."""

import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

BUDGET, MOST = 0.5, 15  # a short job is repeated for so many seconds or runs, and its best run counts


def main(script, name, replicates, warm_up, inputs, output, *tables):
    entrant, output = runpy.run_path(script), Path(output)
    warnings.simplefilter("ignore")

    def job_on(folder):
        read = {table: entrant["convert"](table, pd.read_csv(f"{folder}/{table}.csv")) for table in tables}
        resampling = {"replicates": int(replicates)} if int(replicates) else {}
        return lambda: entrant[name](**read, **resampling)

    def clocks():
        return np.array([time.process_time(), time.perf_counter()]) - entrant.get("uncounted", 0)

    def keep(result, file):
        estimate, mse = entrant["collect"](result)
        pd.DataFrame({"estimate": estimate, "mse": mse}).to_csv(output / file, index=False)

    keep(job_on(warm_up)(), "warm.csv")
    job, times = job_on(inputs), []
    (output / "started").touch()
    end = time.process_time() + BUDGET
    while time.process_time() < end and len(times) < MOST:
        result, start = None, clocks()
        result = job()
        times.append(clocks() - start)
    keep(result, "result.csv")
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    cpu, wall = map(min, zip(*times, strict=True))
    (output / "timing.txt").write_text(f"{cpu} {wall} {peak}")


if __name__ == "__main__":
    main(*sys.argv[1:])
