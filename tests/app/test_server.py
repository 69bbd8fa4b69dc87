"""The app's guards, its guesses, and the analysis file that it writes."""

import http.client
import json
import os
import re
import signal
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import quote, urlsplit

import geopandas
import pandas as pd
import pytest
from click.testing import CliRunner
from shapely import box

import smallarea as sa
from smallarea.app.areas import mismatches
from smallarea.app.form import Form, analysis_text, answers, field_of, mistakes
from smallarea.app.guesses import guesses, larger_area
from smallarea.app.tables import Given
from smallarea.app.wording import in_page_words
from smallarea.cli.main import cli

TABLE = b"district,y,w\nA,1,2\nA,0,2\nB,1,3\n"


def ask(address, method, path, body=None, **headers):
    """The status and the body of a request as the page makes it. A header that is None is left out."""
    url = urlsplit(address)
    headers = {"Host": url.netloc, "Origin": f"http://{url.netloc}", **headers}
    if isinstance(body, dict):
        body, headers["Content-Type"] = json.dumps(body), "application/json"
    connection = http.client.HTTPConnection(url.hostname, url.port, timeout=60)
    try:
        target = path if path.startswith("/") else url.path + path
        connection.request(method, target, body, {name: text for name, text in headers.items() if text})
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def given(role, **columns):
    return Given(role, Path(f"{role}.csv"), f"{role}.csv", frame=pd.DataFrame(columns))


def test_only_the_page_itself_is_answered(address):
    port = urlsplit(address).port
    assert urlsplit(address).hostname == "127.0.0.1" and len(urlsplit(address).path) > 30
    assert ask(address, "GET", "", Origin=None)[0] == 200
    assert ask(address, "GET", "tables", Host=f"localhost:{port}", Origin=None)[0] == 200
    refused = [
        ("GET", "/", {}),
        ("GET", "/tables", {}),
        ("GET", f"/{'x' * 32}/tables", {}),
        ("GET", "/%C3%A9/tables", {}),
        ("GET", "tables", {"Host": f"other.example:{port}", "Origin": None}),
        ("GET", "tables", {"Origin": "http://other.example"}),
        ("POST", "example", {"Origin": "http://other.example"}),
        ("POST", "example", {"Origin": f"http://127.0.0.1:{port + 1}"}),
        ("POST", "example", {"Origin": "null"}),
        ("POST", "example", {"Origin": None}),
    ]
    assert [ask(address, method, path, **headers)[0] for method, path, headers in refused] == [403] * len(
        refused
    )
    assert json.loads(ask(address, "GET", "tables")[1])["tables"] == {}


def test_a_file_past_the_limit_leaves_the_earlier_one(address):
    ask(address, "PUT", "files/survey?name=a.csv", TABLE)
    status, said = ask(address, "PUT", "files/survey?name=b.csv", **{"Content-Length": "2000001"})
    assert status == 413 and "larger than 2 MB" in said
    assert json.loads(ask(address, "POST", "tables/survey", {})[1])["tables"]["survey"]["name"] == "a.csv"


@pytest.mark.parametrize(
    ("name", "kept"),
    [
        ("../../a.csv", "a.csv"),
        ("C:\\data\\a.csv", "a.csv"),
        ("nul.csv", "file-nul.csv"),
        ("..", "file-"),
        ("analysis.toml", "survey-analysis.toml"),
        ('a"*.csv', "a__.csv"),
        ("Zürich 2020.csv", "Zürich 2020.csv"),
    ],
)
def test_a_file_stays_in_the_folder_whatever_its_name(address, name, kept):
    ask(address, "PUT", f"files/survey?name={quote(name, safe='')}", TABLE)
    shown = json.loads(ask(address, "POST", "tables/survey", {})[1])["tables"]["survey"]
    assert (shown["name"], shown["rows"]) == (kept, 3)


def test_nothing_is_there_to_download_before_a_run(address):
    assert ask(address, "GET", "results/report")[0] == ask(address, "GET", "results/a.csv")[0] == 404


def test_the_names_of_the_dhs_are_known():
    names = ["caseid", "v001", "v002", "v005", "v021", "v022", "v023", "v024", "sdist", "stunted"]
    found = guesses({"survey": given("survey", **{name: [0, 1] for name in names})})
    assert [found[field] for field in ("weights", "clusters", "strata", "area", "response")] == [
        *("v005", "v021", "v022", "sdist", "stunted")
    ]


def test_the_area_is_the_finest_that_the_other_tables_hold_under_any_name():
    survey = given("survey", region=list("NNSS"), district=list("abcd"))
    fine, coarse = given("census", region=list("NNSS"), zone=list("abcd")), given("census", region=list("NS"))
    assert [guesses({"survey": survey, "census": own})["area"] for own in (fine, coarse)] == [
        "district",
        "region",
    ]


def test_the_covariates_of_a_census_are_those_that_the_survey_has_too():
    count = range(60)
    shared = {"zone": [k % 5 for k in count], "id": count, "age": [20 + k % 7 for k in count]}
    tables = {
        "survey": given("survey", **shared, sick=[k % 2 for k in count], Weight=2.0, height=1.5),
        "census": given("census", **shared, people=3, rooms=2),
    }
    found = guesses(tables)
    assert (found["area"], found["response"], found["weights"], found["size"]) == (
        "zone",
        "sick",
        "Weight",
        "people",
    )
    assert (found["offered"], found["covariates"]) == (["id", "age"], ["age"])


def test_text_stays_text_in_the_analysis_file():
    odd = 'a"\n[output]\nreport = "\\x\x7f😀'
    tables = {"survey": given("survey", **{odd: [1], "y": [1]})}
    written = tomllib.loads(
        analysis_text(Form("y", odd, odd, formula="y ~ 1", label=odd, missing="98, 99"), tables)
    )
    assert written["model"]["area"] == written["survey"]["weights"] == written["output"]["label"] == odd
    assert written["read"] == {"survey.csv": {"missing": ["y=98,99"]}}


def test_each_mistake_has_its_field():
    tables = {"survey": given("survey", y=[1], zone=["a"], w=[1])}
    form = Form("y", "zone", "w", formula="y ~ 1")
    assert mistakes(form, tables) == {} and list(mistakes(form, {})) == ["survey"]
    wrong = Form("y", "", "gone", formula="y ~ eval(zone)", threshold="1,5", missing="98 99")
    assert set(mistakes(wrong, tables)) == {"area", "weights", "formula", "threshold", "missing"}
    twins = {**tables, "shapes": given("shapes", name=["a", "b"], copy=["a", "b"], other=["b", "a"])}
    assert mistakes(form, twins) == {
        "shape_area": "'name' and 'other' could each name the areas. Choose one."
    }
    said = {
        "Column 'w' of 'survey.csv' is negative.": "weights",
        "Column 'y' has 99. If it is a code for no answer, give missing={'y': [99]}.": "missing",
        "Cannot read 'survey.csv'.": "survey",
        "It did not converge.": "run",
    }
    assert {message: field_of(message, form, tables) for message in said} == said


def test_advice_names_fields_and_no_arguments():
    rows = pd.DataFrame({"zone": list("aabbcc"), "y": ["yes", "no", "refused"] * 2})
    with pytest.raises(sa.InputError) as words:
        sa.estimate("y", sa.Survey(rows), area="zone")
    assert in_page_words(str(words.value)).endswith(
        "give “y=refused” in “Codes for no answer”. For the share of one, choose it in “Share of”."
    )
    assert (
        in_page_words("Column 'size=' is odd: try sheet='B'.") == "Column 'size=' is odd: try the sheet 'B'."
    )


def test_codes_and_categories_are_offered_as_shares():
    survey = pd.DataFrame({"sex": [2, 1, 2], "job": ["it's", None, "b"], "poor": [0, 1, 0]})
    found = {name: answers(Form(name), survey) for name in survey}
    assert found == {"sex": [("1", "1"), ("2", "2")], "job": [("b", "'b'"), ("it's", '"it\'s"')], "poor": []}


def test_the_counts_of_census_cells_are_found_by_their_place():
    cells = {"zone": [k // 2 for k in range(90)], "children": ["0", "3+"] * 45}
    tables = {"survey": given("survey", **cells), "census": given("census", **cells, women=[5, 7, 9] * 30)}
    found = guesses(tables)
    assert (found["size"], found["categories"]) == ("women", ["children"])


def test_a_name_that_recurs_is_told_apart_by_its_larger_area(tmp_path):
    rows = "province,district,y\nNorth,Central,1\nSouth,Central,0\nSouth,Coast,1\nNorth,Hills,0\n"
    (path := tmp_path / "survey.csv").write_text(rows)
    (survey := Given("survey", path, path.name)).read()
    shapes = given(
        "shapes", D=["Central", "Central", "Coast", "Hill"], P=["North", "South", "South", "North"]
    )
    tables, form = {"survey": survey, "shapes": shapes}, Form("y", "district", within="province")
    assert "“Central” occurs in 2 values of “province”" in larger_area(survey.frame, "district")
    assert larger_area(survey.frame, "province") == ""
    assert mismatches(tables, form.key, "")[0]["pairs"] == [["North / Hills", "North / Hill"]]
    written = tomllib.loads(analysis_text(form, tables))
    assert (written["model"]["area"], written["shapes"]["area"]) == ("province+district", "P+D")


def test_the_parts_of_a_shapefile_may_come_one_by_one(address, tmp_path):
    geopandas.GeoDataFrame({"zone": ["a"]}, geometry=[box(0, 0, 1, 1)], crs=4326).to_file(
        tmp_path / "map.shp"
    )
    errors = []
    for name in ("map.dbf", "map.shp", "map.shx", "map.shp"):
        ask(address, "PUT", f"files/shapes?name={name}", (tmp_path / name).read_bytes())
        errors.append(json.loads(ask(address, "POST", "tables/shapes", {})[1])["tables"]["shapes"]["error"])
    lacking = [error and re.findall(r"\.\w+", error) for error in errors]
    assert lacking == [[".shp", ".shx"], [".shx"], None, [".dbf", ".shx"]]


def test_a_port_in_use_is_named(address):
    outcome = CliRunner().invoke(cli, ["app", "--no-browser", "--port", str(urlsplit(address).port)])
    assert outcome.exit_code == 2 and f"Cannot use port {urlsplit(address).port}" in outcome.output


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot be sent these signals there")
@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM"])
def test_its_files_are_removed_when_it_ends_in_the_middle_of_a_run(ending, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-m", "smallarea", "app", "--no-browser"],
        env={**os.environ, "TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as app:
        try:
            address = re.search(r"http\S+", app.stdout.readline())[0]
            ask(address, "PUT", "files/survey?name=a.csv", TABLE)
            ask(address, "POST", "tables/survey", {})
            job = ask(address, "POST", "job", {"response": "y", "area": "district", "formula": "y ~ 1"})[1]
            assert json.loads(job)["state"] == "running" and len(list(tmp_path.rglob("a.csv"))) == 1
            assert ask(address, "DELETE", "tables/survey")[0] == 409
        finally:
            app.send_signal(getattr(signal, ending))
    assert list(tmp_path.iterdir()) == []
