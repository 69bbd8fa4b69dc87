"""The report in headless Chromium. A script added to a copy of the page acts as its reader."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest
from made_up import area_fit, direct, squares

import smallarea as sa

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]
HELPERS = """
const column = (j) => [...byId("estimates").tBodies[0].rows].map((row) => row.cells[j].textContent);
const choose = (id, value) => {
  byId(id).value = value;
  byId(id).dispatchEvent(new Event("input", {bubbles: true}));
};
const sort = (j) => byId("estimates").tHead.rows[0].cells[j].firstChild.click();
const shape = (name) => document.querySelector(`#map-figure [data-area="${data.areas.indexOf(name)}"]`);
const hover = (name) => {
  shape(name).dispatchEvent(new PointerEvent("pointermove", {bubbles: true}));
  return [...byId("tip").children].map((line) => line.textContent);
};
const seen = {};
"""

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


def chromium(page, *arguments):
    command = [CHROMIUM, *FLAGS, f"--user-data-dir={page.parent / 'profile'}", *arguments, page.as_uri()]
    return subprocess.run(command, check=True, capture_output=True, encoding="utf-8", timeout=120).stdout


def act(page, steps):
    """What the steps put in `seen`. The page's policy allows its own script alone, so the copy has none."""
    text = re.sub(r'<meta http-equiv="Content-Security-Policy"[^>]*>', "", page.read_text(encoding="utf-8"))
    script = f"<script>{HELPERS}{steps}; document.title = JSON.stringify(seen)</script></body>"
    page.write_text(text.replace("</body>", script), encoding="utf-8")
    return json.loads(html.unescape(re.search("<title>(.*?)</title>", chromium(page, "--dump-dom"))[1]))


def test_the_table_sorts_and_filters_and_the_map_answers(tmp_path):
    fit = area_fit(["<i>Zürich</i>", *(f"Area {k}" for k in range(1, 60))], unsampled=3)
    table = fit.estimates
    page = sa.report(fit, tmp_path / "a.html", shapes=squares([*table.index, "Lake"]), cv_limit=0.1)
    seen = act(
        page,
        """
        seen.first = column(0).length; byId("more").click();
        sort(1); seen.up = column(1); sort(5); sort(5); seen.direct = column(5);
        sort(0); seen.names = column(0);
        choose("kind", "caution"); byId("more").click(); seen.caution = column(0);
        choose("kind", "unsampled"); seen.unsampled = column(0);
        choose("kind", "all"); choose("search", "ZURI"); seen.found = column(0);
        seen.tip = hover("<i>Zürich</i>"); seen.lake = hover("Lake");
        seen.markup = document.querySelectorAll("td i, #tip i").length;
        const view = () => document.querySelector("#map-figure svg").viewBox.baseVal.width;
        seen.zoom = view(); byId("zoom-in").click(); seen.zoom /= view()
        """,
    )
    assert seen["first"] == 25
    assert seen["up"] == [f"{value:.1f}" for value in table["estimate"].sort_values()]
    assert seen["direct"] == [*(f"{v:.1f}" for v in table["direct"].nlargest(57)), "–", "–", "–"]
    assert seen["names"].index("Area 9") + 1 == seen["names"].index("Area 10")
    assert set(seen["caution"]) == set(table.index[table["cv"] >= 0.1])
    assert seen["unsampled"] == list(table.index[-3:])
    assert seen["found"] == ["<i>Zürich</i>"]
    assert seen["tip"][:2] == ["<i>Zürich</i>", f"Estimate: {table['estimate'].iloc[0]:.1f}"]
    assert (seen["lake"], seen["markup"], seen["zoom"]) == (["Lake", "No estimate"], 0, 2)


def test_the_menus_change_the_map(tmp_path):
    panel = direct(["district", "year"])
    page = sa.report(panel, tmp_path / "a.html", shapes=squares(panel.estimates.index.unique(0)))
    seen = act(
        page,
        """
        seen.last = hover("Area 3")[1]; choose("map-period", 0); seen.first = hover("Area 3")[1];
        choose("map-measure", 1); seen.title = document.querySelector("#map-figure h4").textContent;
        const layer = data.layers[0][1];
        seen.cv = layer.labels[layer.colours.indexOf(shape("Area 3").getAttribute("fill"))];
        choose("table-period", 1); seen.years = column(1)
        """,
    )
    own = panel.estimates.loc["Area 3"]
    assert [seen["first"], seen["last"]] == [f"Estimate: {own.loc[y, 'estimate']:,.0f}" for y in (2018, 2022)]
    assert seen["title"] == "CV of income, 2018"
    low, high = map(float, re.findall(r"\d+", seen["cv"]))
    assert low <= 100 * own.loc[2018, "cv"] < high
    assert seen["years"] == ["2019"] * 12


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdftotext is not installed")
def test_paper_gets_every_row_and_every_indicators_map(tmp_path):
    result = direct(indicators=["mean", "gini", "poverty_gap"])
    page = sa.report(result, tmp_path / "a.html", shapes=squares(result["mean"].estimates.index))
    chromium(page, f"--print-to-pdf={tmp_path / 'a.pdf'}")
    text = subprocess.run(
        ["pdftotext", tmp_path / "a.pdf", "-"], capture_output=True, encoding="utf-8"
    ).stdout
    # Only the page's own script makes these, so its policy lets that run.
    assert "36 of 36 rows shown" in text
    assert "CV of Gini coefficient of income" in text
    assert "Find an area" not in text
    assert all("Lower" in sheet for sheet in text.split("\f") if "caution\n" in sheet)
