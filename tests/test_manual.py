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
TUTORIALS = [name for name in PAGES if Path(name).parent.name == "tutorials"]
NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d+))?")


def outside_code(text):
    return re.sub(r"^```.*?^```", "", text, flags=re.DOTALL | re.MULTILINE)


def figures(text):
    """A page's words, and its numbers with a tolerance of one unit in their last decimal."""
    text = re.sub(r"(?m)^(Convergence|  integration_error) .*", "", text)  # these follow the rounding errors
    found = [(float(n[0].replace(",", "")), len(n[1] or "")) for n in NUMBER.finditer(text)]
    return NUMBER.sub("#", text).split(), [(n, 1.01 * 10.0**-places if places else 0) for n, places in found]


@pytest.mark.parametrize("page", TUTORIALS)
def test_the_tutorials_print_and_draw_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(str(ROOT / "scripts" / "tutorials.py"))
    (words, shown), (fresh_words, fresh) = figures(PAGES[page]), figures(script["with_output"](PAGES[page]))
    advice = "Run `python scripts/tutorials.py`, and check that the text still holds."
    assert fresh_words == words, advice
    assert [n for n, _ in fresh] == [pytest.approx(n, abs=unit, rel=1e-4) for n, unit in shown], advice
    assert [name for name in script["pictures"](PAGES[page]) if not (tmp_path / name).exists()] == []


@pytest.mark.parametrize(
    "page", [name for name, text in PAGES.items() if EXAMPLE.search(text) and name not in TUTORIALS]
)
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
def test_the_links_lead_to_files_and_headings(page):
    def leads(name, anchor):
        target = (ROOT / page).parent / name if name else ROOT / page
        if not anchor or not target.exists():
            return target.exists()
        headings = re.findall(r"^#+ (.*)", outside_code(target.read_text(encoding="utf-8")), re.MULTILINE)
        return anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    links = re.findall(r"\]\((?!https?:)([^)#\s]+\.(?:md|png))?(?:#([^)\s]+))?\)", outside_code(PAGES[page]))
    assert [link for link in links if not leads(*link)] == []
