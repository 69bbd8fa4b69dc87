"""Store one result of every kind in the current pickle format, with the tables that it must give again."""

import lzma
import pickle
import sys
import warnings
from pathlib import Path

from smallarea.results.result import PICKLE_FORMAT

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

if __name__ == "__main__":
    from tool_fits import BUILDERS, fit

    warnings.simplefilter("ignore")
    stored = {
        name: (fit(name), fit(name).estimates[["estimate", "mse"]].to_numpy().tolist()) for name in BUILDERS
    }
    with lzma.open(HERE / f"results-{PICKLE_FORMAT}.pickle.xz", "xb") as file:
        pickle.dump(stored, file, protocol=5)
