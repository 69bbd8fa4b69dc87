"""The examples of the README and the manual run, and the generated pages are current."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = {
    str(page.relative_to(ROOT)): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if EXAMPLE.search(text)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "example"}
    for found in EXAMPLE.finditer(PAGES[page]):
        above = "\n" * PAGES[page].count("\n", 0, found.start(1))
        exec(compile(above + found[1], str(ROOT / page), "exec"), names)
    assert "sa" in names


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "<!-- generated" in text])
def test_the_generated_parts_are_current(page):
    current = runpy.run_path(str(ROOT / "scripts" / "reference.py"))["current"]
    assert current(PAGES[page]) == PAGES[page], "Run `make docs`."


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+\.(?:md|png))", PAGES[page])
    assert [target for target in targets if not ((ROOT / page).parent / target).exists()] == []
