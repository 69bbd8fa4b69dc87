"""Build the last commit, install it as users do, and run the demo and the app outside the checkout.

    python scripts/check_packaging.py python3.11 python3.13

For each interpreter: the wheel, without extras and then with all, and a git URL, in fresh environments.
The first interpreter also runs the tests on the oldest versions that pyproject.toml allows, unless --quick.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
import zipfile
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
ENVIRONMENT["OPENBLAS_NUM_THREADS"] = "1"
FIT = "sa.direct('poor', sa.Survey('demo/survey.csv', weights='weight'), area='district')"
USES = {
    "plot": f"sa.plot.intervals({FIT})",
    "shapes": f"sa.export({FIT}, 'map.gpkg', shapes='demo/districts.geojson')",
}
# An address without a protocol that Dask knows: it is refused before any connection is tried.
CLUSTER = "ebp demo/survey.csv --census demo/census.csv --formula income~urban --area district --scheduler"
NO_ADDRESS = "none://"


def run(*command: object, folder: Path, says: str | None = None) -> str:
    """Run a command that must succeed or, with `says`, must fail with those words."""
    words = list(map(str, command))
    done = subprocess.run(words, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    output = done.stdout + done.stderr
    if (done.returncode != 0) != (says is not None) or (says or "") not in output:
        sys.exit(f"{' '.join(words)}\nended with code {done.returncode}:\n{output[-6000:]}")
    return done.stdout


class Environment:
    """A fresh virtual environment, in a folder that is also where its commands run."""

    def __init__(self, python: str, scratch: Path) -> None:
        self.folder = Path(tempfile.mkdtemp(dir=scratch))
        run(python, "-m", "venv", "venv", folder=self.folder)

    def run(self, program: str, *arguments: object, says: str | None = None) -> str:
        return run(self.program(program), *arguments, folder=self.folder, says=says)

    def program(self, name: str) -> Path:
        return self.folder / "venv" / ("Scripts" if os.name == "nt" else "bin") / name

    def install(self, *arguments: object) -> None:
        self.run("pip", "install", "--quiet", "--no-compile", *arguments)

    def demo(self) -> None:
        said = self.run("smallarea", "demo", "demo")
        if "closer to the truth" not in said or "<svg" not in (self.folder / "demo/report.html").read_text(
            "utf-8"
        ):
            sys.exit(f"The demo did not write its report:\n{said}")

    def app(self) -> None:
        """Start the app, and take its example as far as the report."""
        command = [self.program("smallarea"), "app", "--no-browser"]
        with subprocess.Popen(
            command, cwd=self.folder, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True
        ) as app:
            try:
                address = app.stdout.readline().split()[-1]
                for name in ("", "page.js", "page.css"):
                    ask(address, name)
                form = json.loads(ask(address, "example", {}))["guesses"]
                job = json.loads(ask(address, "job", {**form, "formula": "poor ~ benefits"}))
                while job["state"] == "running":
                    time.sleep(0.5)
                    job = json.loads(ask(address, "job"))
                if job["state"] != "done" or b"<svg" not in ask(address, "results/report"):
                    sys.exit(f"The app did not make its report: {job}")
            finally:
                app.terminate()


def ask(address: str, path: str, form: dict | None = None) -> bytes:
    """A request to the app on this machine, as its page makes it."""
    headers = {"Origin": "/".join(address.split("/")[:3]), "Content-Type": "application/json"}
    request = Request(address + path, None if form is None else json.dumps(form).encode(), headers)
    with build_opener(ProxyHandler({})).open(request, timeout=120) as response:
        return response.read()


def build(clone: Path, scratch: Path) -> Path:
    """Build the sdist, and the wheel from it. Each must hold the tracked files and no others."""
    tools, dist = Environment(sys.executable, scratch), scratch / "dist"
    tools.install("build")
    tools.run("python", "-m", "build", "--outdir", dist, clone)
    (sdist,), (wheel,) = dist.glob("*.tar.gz"), dist.glob("*.whl")
    tracked = set(run("git", "ls-files", folder=clone).splitlines())
    with tarfile.open(sdist) as archive:
        require_same({name.partition("/")[2] for name in archive.getnames()}, tracked | {"PKG-INFO"}, sdist)
    with zipfile.ZipFile(wheel) as archive:
        packed = {f"src/{name}" for name in archive.namelist() if ".dist-info/" not in name}
    require_same(packed, {name for name in tracked if name.startswith("src/")}, wheel)
    return wheel


def require_same(found: set[str], expected: set[str], archive: Path) -> None:
    if found != expected:
        sys.exit(f"{archive.name} lacks {sorted(expected - found)} and adds {sorted(found - expected)}")
    print(f"{archive.name}: {len(found)} files, {archive.stat().st_size / 1e3:,.0f} kB", flush=True)


def check_wheel(python: str, wheel: Path, scratch: Path) -> None:
    environment = Environment(python, scratch)
    environment.install(wheel)
    environment.demo()
    environment.run("python", "-c", "from smallarea import *")
    for extra, use in USES.items():
        environment.run("python", "-c", f"import smallarea as sa; {use}", says=f'pip install ".[{extra}]"')
    environment.run("smallarea", *CLUSTER.split(), NO_ADDRESS, says='pip install ".[cluster]"')
    environment.run("smallarea", "app", "--no-browser", says='pip install ".[app]"')
    environment.install(f"{wheel}[all]")
    environment.app()
    environment.run("pip", "check")
    environment.run("python", "-c", "; ".join(["import smallarea as sa, distributed", *USES.values()]))
    print(
        f"{python}: the wheel runs the demo, names each missing extra, and with [all] runs the app",
        flush=True,
    )


def check_git(python: str, clone: Path, scratch: Path) -> None:
    environment = Environment(python, scratch)
    environment.install(f"smallarea[app] @ git+{clone.as_uri().replace('///', '//localhost/', 1)}")
    environment.demo()
    environment.app()
    print(f"{python}: the git URL runs the demo and the app", flush=True)


def check_lowest(python: str, wheel: Path, clone: Path, scratch: Path) -> None:
    project = tomllib.loads((clone / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *(line for lines in extras.values() for line in lines)]
    pins = [re.sub(r">=([\w.]+).*", r"==\1", line) for line in declared if ">=" in line]
    environment = Environment(python, scratch)
    environment.install("--only-binary", ":all:", f"{wheel}[dev]", *pins)
    environment.demo()
    said = run(environment.program("python"), "-m", "pytest", "-q", "-n", "auto", folder=clone)
    print(f"{python}: with the oldest versions, {said.splitlines()[-1]}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pythons", nargs="+", metavar="PYTHON")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    if missing := [python for python in arguments.pythons if shutil.which(python) is None]:
        parser.error(f"cannot find {', '.join(missing)}")
    pythons = [os.path.abspath(python) if os.sep in python else python for python in arguments.pythons]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        clone = scratch / "clone"
        run("git", "clone", "--quiet", ROOT, clone, folder=scratch)
        wheel = build(clone, scratch)
        for python in pythons:
            check_wheel(python, wheel, scratch)
            check_git(python, clone, scratch)
        if not arguments.quick:
            check_lowest(pythons[0], wheel, clone, scratch)


if __name__ == "__main__":
    main()
