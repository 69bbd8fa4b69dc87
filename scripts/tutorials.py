"""Run the tutorials, and put what they print and draw into the manual. A test checks the printed part.

A `text` block that follows a `python` block holds its output. A picture that a page shows is the file of that
name which its code saves.
"""

import contextlib
import io
import re
import tempfile
import textwrap
import warnings
from pathlib import Path

import pandas as pd
from PIL import Image

from smallarea import SmallAreaWarning

TUTORIALS = Path(__file__).resolve().parent.parent / "docs" / "tutorials"
_EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)
_WIDTH = 100


def with_output(text: str) -> str:
    """A page with the output of each example made afresh. The examples run in the current folder."""
    names = {"__name__": "example"}

    def run(example: re.Match[str]) -> str:
        above = "\n" * text.count("\n", 0, example.start(1))
        printed = _printed(above + example[1], names)
        return f"```python\n{example[1]}```\n" + (f"\n```text\n{printed}\n```\n" if printed else "")

    return _EXAMPLE.sub(run, text)


def pictures(text: str) -> list[str]:
    return re.findall(r"!\[[^]]*\]\(([^)]+\.png)\)", text)


def _printed(code: str, names: dict[str, str]) -> str:
    def show(message: Warning, category: type[Warning], *place: object) -> None:
        print(textwrap.fill(f"{category.__name__}: {message}", _WIDTH))

    with (
        contextlib.redirect_stdout(io.StringIO()) as output,
        warnings.catch_warnings(),
        pd.option_context("display.width", _WIDTH, "display.max_columns", 20),
    ):
        warnings.simplefilter("always", SmallAreaWarning)
        warnings.showwarning = show
        exec(compile(code, "<tutorial>", "exec"), names)
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())


if __name__ == "__main__":
    for page in TUTORIALS.glob("*.md"):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = with_output(page.read_text(encoding="utf-8"))
            page.write_text(text, encoding="utf-8")
            for name in pictures(text):
                with Image.open(name) as picture:
                    small = picture.convert("RGB").quantize(256, dither=Image.Dither.NONE)
                small.save(TUTORIALS / name, optimize=True)
