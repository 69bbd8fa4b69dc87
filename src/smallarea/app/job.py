"""One run of the analysis file, in a process of its own so that it can be cancelled at any point.

Run as a module, this is that process. It writes a line of JSON for each step, warning and error.
"""

import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import click

from smallarea.base.progress import listening
from smallarea.cli.messages import speaking
from smallarea.cli.run import run_file

_STEPS = {"survey": "Reading the survey", "model": "Estimating", "output": "Writing the results"}
_QUIET_SECONDS = 0.1


class Job:
    """`state` is "running", and then "done", "failed" or "cancelled"."""

    def __init__(self, analysis: Path, scratch: Path) -> None:
        self.state, self.step = "running", "Starting"
        self.share: float | None = None
        self.error: str | None = None
        self.warnings: list[str] = []
        # Whatever a cancelled run leaves behind then lies in the folder that is removed at the end.
        environment = {**os.environ, **dict.fromkeys(["TMPDIR", "TEMP", "TMP"], str(scratch))}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, analysis.name],  # -P: an uploaded file is never imported
            cwd=analysis.parent,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self._reader = threading.Thread(target=self._follow, daemon=True)
        self._reader.start()

    def cancel(self) -> None:
        """End the run, and wait until it has ended."""
        if self.state == "running":
            self.state = "cancelled"
            self._process.kill()
        self._reader.join()

    def _follow(self) -> None:
        with self._process as process:
            for line in process.stdout or ():
                match json.loads(line) if line.startswith(b"{") and line.endswith(b"\n") else None:
                    case {"step": step, "share": share}:
                        self.step, self.share = step, share
                    case {"warning": warning}:
                        self.warnings.append(warning)
                    case {"error": error}:
                        self.error = error
        if self.state == "running":
            if process.returncode and self.error is None:
                self.error = "The run was ended from outside, as happens when there is not enough memory."
            self.state = "failed" if process.returncode else "done"


def _send(**event: object) -> None:
    print(json.dumps(event), flush=True)


def _main(path: str) -> int:
    last = ("", 0.0)

    def progress(step: str, share: float | None) -> None:
        nonlocal last
        if step != last[0] or time.monotonic() > last[1] + _QUIET_SECONDS:
            last = step, time.monotonic()
            _send(step=_STEPS.get(step, step), share=share)

    try:
        with speaking(show=lambda warning: _send(warning=warning)), listening(progress):
            run_file(path, quiet=True, progress=True)
    except click.ClickException as error:
        _send(error=error.message)
        return 1
    except Exception as error:
        _send(error=f"The run broke down ({type(error).__name__}: {error}). This is a fault of smallarea.")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1]))
