"""Run the project's own benchmarks, each in its own process, and then the race against other packages.

python benchmarks/run.py                     everything
python benchmarks/run.py --full bayes ebp    two scripts, with their longer jobs
python benchmarks/run.py race --jobs sar     one job of the race
"""

import argparse
import subprocess
import sys
from pathlib import Path

from race import contest

HERE = Path(__file__).parent
SCRIPTS = sorted({path.stem for path in HERE.glob("*.py")} - {"harness", "run"})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    everything = [*SCRIPTS, "race"]
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(everything)}")
    parser.add_argument("--full", action="store_true", help="add the scripts' longer jobs")
    contest.add_arguments(parser.add_argument_group("the race"))
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in everything]:
        parser.error(f"{', '.join(unknown)}: not among {', '.join(everything)}")
    failed = []
    for name in arguments.names or everything:
        print(f"\n## {name}\n", flush=True)
        if name == "race":
            passed = contest.run(arguments)
        else:
            command = [sys.executable, HERE / f"{name}.py", *["--full"] * arguments.full]
            passed = subprocess.run(command).returncode == 0
        failed += [name] * (not passed)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
