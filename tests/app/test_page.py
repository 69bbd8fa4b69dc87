"""The app in headless Chromium, used as a person would use it."""

import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner
from pandas.testing import assert_frame_equal
from playwright.sync_api import expect, sync_playwright

import smallarea as sa
from smallarea.cli.main import cli

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = "<img src=x onerror=document.title='broken'>"
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-quic"])


@pytest.fixture
def page(browser, address):
    """The page on a laptop's screen. It must ask for nothing from elsewhere, and raise no error."""
    with browser.new_context(viewport={"width": 1280, "height": 720}) as context:
        page, troubles = context.new_page(), []
        page.set_default_timeout(120_000)
        page.on("pageerror", troubles.append)
        page.on("request", lambda request: request.url.startswith(address) or troubles.append(request.url))
        page.goto(address)
        yield page
        assert troubles == []
        assert page.evaluate("document.documentElement.scrollWidth") <= 1280


@pytest.fixture
def country():
    return sa.simulate(24, households=60, sample_size=18, seed=1)


def give(page, role, path):
    page.set_input_files(f"#{role}", path)
    expect(page.locator(f".card[data-role={role}] .status")).to_have_text(path.name)


def download(page, name, folder):
    with page.expect_download() as started:
        page.get_by_role("link", name=name, exact=True).click()
    started.value.save_as(path := folder / started.value.suggested_filename)
    return path


def tab_to(page, wanted):
    for _ in range(80):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.id") == wanted:
            return
    pytest.fail(f"The keyboard does not reach {wanted}.")


def test_the_example_goes_to_a_map_by_keyboard_alone(page):
    tab_to(page, "example")
    page.keyboard.press("Enter")
    expect(page.locator("#labels")).to_contain_text(
        "areas of the covariates are in column “district” of the boundaries"
    )
    guessed = [
        page.input_value(f"#{name}") for name in ("response", "area", "weights", "strata", "clusters", "size")
    ]
    assert guessed == ["poor", "district", "weight", "stratum", "cluster", "population"]
    tab_to(page, "run")
    page.keyboard.press("Enter")
    expect(page.locator("#results-heading")).to_be_focused()
    report = page.frame_locator("#report")
    expect(report.locator("h1")).to_contain_text("household poverty")
    expect(report.locator("#map-figure path[data-area]")).to_have_count(150)
    expect(report.locator("#map-controls")).to_be_visible()  # so its own script runs
    expect(report.locator("body")).to_contain_text("Decisions")
    unnamed = "[...document.querySelectorAll('input, select')].filter((field) => !field.labels.length).length"
    assert page.evaluate(unnamed) == 0


def test_the_downloads_repeat_the_run_and_text_stays_text(page, country, tmp_path):
    first = country.sample["district"].iloc[0]
    survey = country.sample.replace({first: MARKUP}).rename(
        columns={"weight": "v005", "education": "years at school"}
    )
    census = country.census.replace({first: MARKUP}).rename(columns={"education": "years at school"})
    survey.assign(**{MARKUP: 1}).to_csv(tmp_path / "survey.csv", index=False, sep=";", decimal=",")
    census[["district", "years at school"]].to_parquet(tmp_path / "census.parquet")
    give(page, "survey", tmp_path / "survey.csv")
    expect(page.locator("details[data-role=survey] thead")).to_contain_text(MARKUP)
    page.fill("#census-path", str(tmp_path / "census.parquet"))
    page.press("#census-path", "Enter")
    expect(page.locator("#formula")).to_have_value("poor ~ `years at school`")
    page.select_option("#response", "income")
    page.fill("#label", MARKUP)
    page.click("#run")
    expect(page.frame_locator("#report").locator("h1")).to_contain_text(MARKUP)
    assert page.locator("img").count() == page.frame_locator("#report").locator("img").count() == 0
    (folder := tmp_path / "downloads").mkdir()
    stored = sa.load(download(page, "Stored result", folder))
    assert MARKUP in sa.read_table(download(page, "Workbook", folder), sheet=0)["district"].tolist()
    assert "<svg" in download(page, "Report", folder).read_text(encoding="utf-8")
    again = CliRunner().invoke(cli, ["run", str(download(page, "Analysis file", tmp_path))])
    assert again.exit_code == 0, again.output
    assert_frame_equal(sa.load(tmp_path / "smallarea-report.sae").estimates, stored.estimates)
    design = sa.Survey(survey, weights="v005", strata="stratum", clusters="cluster")
    own = sa.estimate("income ~ `years at school`", design, area="district", census=census)
    assert stored.estimates["estimate"].to_dict() == pytest.approx(own.estimates["estimate"].to_dict())
    page.select_option("#strata", "")
    expect(page.locator("#stale")).to_be_visible()


def test_mistakes_stand_beside_their_fields_and_nothing_typed_is_lost(page, country, tmp_path):
    first = country.sample["district"].iloc[0]
    sample = country.sample.assign(other=lambda table: table["weight"].where(table.index != 3, -1))
    sample.to_stata(tmp_path / "survey.dta", write_index=False)
    country.covariates.replace({first: f"{first}e"}).to_csv(tmp_path / "areas.csv", index=False)
    (tmp_path / "large.csv").write_bytes(b"a\n" * 1_100_000)
    (tmp_path / "map.geojson").write_text("{}")
    give(page, "survey", tmp_path / "survey.dta")
    page.set_input_files("#census", tmp_path / "large.csv")
    expect(page.locator("#census-mistake")).to_contain_text("larger than 2 MB")
    give(page, "shapes", tmp_path / "map.geojson")
    expect(page.locator("#shapes-mistake")).to_contain_text("not a GeoJSON")
    page.get_by_role("button", name="Remove the boundaries").click()
    expect(page.locator("#shapes-mistake")).to_be_empty()
    give(page, "covariates", tmp_path / "areas.csv")
    expect(page.locator("#labels tbody tr").first.locator("td")).to_have_text([first, f"{first}e", "alike"])
    page.get_by_role("button", name="Remove the covariates").click()
    expect(page.locator("#labels")).to_be_empty()

    code = f"poor ~ open({json.dumps(str(tmp_path / 'made'))}, 'w')".replace("\\\\", "/")
    page.fill("#formula", code)
    page.fill("#label", "my words")
    page.click("#run")
    expect(page.locator("#formula")).to_be_focused()
    expect(page.locator("#formula-mistake")).to_contain_text("open")
    assert page.input_value("#formula") == code and not (tmp_path / "made").exists()
    page.fill("#formula", "poor ~ 1")
    page.select_option("#weights", "other")
    page.click("#run")
    expect(page.locator("#weights-mistake")).to_contain_text("negative")
    expect(page.locator("#weights")).to_have_attribute("aria-invalid", "true")
    page.reload()
    expect(page.locator("#label")).to_have_value("my words")
    assert [page.input_value("#weights"), page.input_value("#formula")] == ["other", "poor ~ 1"]


def test_a_run_can_be_cancelled_and_started_again(page, country, tmp_path):
    country.sample.to_csv(tmp_path / "survey.csv", index=False)
    give(page, "survey", tmp_path / "survey.csv")
    page.click("#run")
    page.click("#cancel")
    expect(page.locator("#step")).to_have_text("Cancelled.")
    expect(page.locator("#results")).to_be_hidden()
    page.click("#run")
    expect(page.locator("#results")).to_be_visible()


def test_a_page_of_another_origin_can_change_nothing(browser, address):
    class Other(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Other) as other, browser.new_context() as context:
        threading.Thread(target=other.serve_forever, args=[0.02], daemon=True).start()
        page = context.new_page()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        page.evaluate(
            "(url) => fetch(url + 'example', {method: 'POST', mode: 'no-cors'}).catch(() => 0)", address
        )
        assert (
            page.evaluate("(url) => fetch(url + 'tables').then(() => 'read', () => 'refused')", address)
            == "refused"
        )
        other.shutdown()
        assert page.goto(f"{address}tables").json()["tables"] == {}
        assert page.goto(address.rstrip("/").rpartition("/")[0]).status == 403


def test_a_labelled_survey_needs_no_formula_and_no_code(page, country, tmp_path):
    sample, names = country.sample, sorted(country.covariates["district"])
    codes = {name: code for code, name in enumerate(names, 1)}
    answers = sample["poor"].where(sample.index % 20 > 0, 9)
    pyreadstat.write_dta(
        pd.DataFrame({"sdist": sample["district"].map(codes), "v005": sample["weight"], "v714": answers}),
        tmp_path / "women.dta",
        column_labels={"v714": "currently working"},
        variable_value_labels={"sdist": dict(enumerate(names, 1)), "v714": {0: "no", 1: "yes", 9: "missing"}},
    )
    country.covariates.assign(district=lambda table: table["district"].map(codes))[
        ["district", "benefits"]
    ].to_csv(tmp_path / "areas.csv", index=False)
    give(page, "survey", tmp_path / "women.dta")
    give(page, "covariates", tmp_path / "areas.csv")
    expect(page.locator("#labels")).to_contain_text("✓ All")
    page.select_option("#response", label="v714: currently working")
    page.select_option("#answer", label="yes")
    page.fill("#missing", "mising")
    page.click("#run")
    expect(page.locator("#missing-mistake")).to_contain_text("has no value 'mising'")
    page.fill("#missing", "missing")
    page.click("#run")
    expect(page.frame_locator("#report").locator("h1")).to_contain_text("currently working: yes")
    direct = sa.load(download(page, "Stored result", tmp_path)).estimates["direct"].dropna()
    wanted = sa.direct("poor", sa.Survey(sample[answers < 9], weights="weight"), area="district")
    assert direct.to_dict() == pytest.approx(wanted.estimates["estimate"].to_dict())
    page.select_option("#response", "v005")
    assert [page.input_value("#missing"), page.input_value("#formula")] == ["", "v005 ~ benefits"]
