import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.cli.analysis_file import read_analysis
from smallarea.cli.main import cli
from smallarea.cli.run import template

SURVEY = """format = 1
[survey]
data = "survey.csv"
weights = "weight"
strata = "stratum"
clusters = "cluster"
[direct]
response = "income"
area = "district"
"""
MODEL = """[model]
formula = "income ~ education + benefits + members"
covariates = "districts.csv"
"""
OUTPUT = '[output]\nestimates = "out.csv"\n'
WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys("matplotlib geopandas shapely pyogrio dask distributed flask".split()))
from smallarea.cli.main import main
main()
"""


def run(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    command = [sys.executable, "-c", WITHOUT_EXTRAS, "demo", str(folder), "--areas", "40"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder, done.stdout


@pytest.fixture
def folder(demo, tmp_path):
    return Path(shutil.copytree(demo[0], tmp_path / "my analysis"))


def analysed(folder, text):
    (folder / "a.toml").write_text(text + OUTPUT, encoding="utf-8")
    outcome = run("run", folder / "a.toml")
    assert outcome.exit_code == 0, outcome.output
    return sa.read_table(folder / "out.csv")


def survey_in(folder):
    return sa.Survey(folder / "survey.csv", weights="weight", strata="stratum", clusters="cluster")


def test_the_demo_needs_no_extra_and_reports_its_true_gain(demo):
    folder, said = demo
    found = sa.read_table(folder / "estimates.csv").set_index("district").query("in_sample")
    truth = sa.simulate(40).truth["poor"]
    model, direct = (((found[name] - truth) ** 2).mean() ** 0.5 for name in ("estimate", "direct"))
    assert model < direct
    assert f"{1 - model / direct:.0%} closer to the truth" in said
    assert (folder / "report.html").read_text(encoding="utf-8").count("<path") >= 40


def test_the_demo_leaves_a_changed_file_alone(folder):
    (folder / "analysis.toml").write_text("mine")
    outcome = run("demo", folder, "--areas", 40)
    assert (outcome.exit_code, (folder / "analysis.toml").read_text()) == (2, "mine")
    assert run("demo", folder, "--areas", 40, "--force").exit_code == 0


def test_the_file_gives_what_the_library_gives(folder):
    steps = 'smooth_variances = "mse ~ log(n)"\n[select]\ncriterion = "bic"\n'
    steps += '[benchmark]\ntarget = "survey"\nby = "region"\nsizes = "population"\nmethod = "mse"\n'
    found = analysed(folder, SURVEY + MODEL + steps)
    survey = survey_in(folder)
    direct = sa.direct("income", survey, area="district")
    options = {
        "covariates": folder / "districts.csv",
        "variance": sa.smooth_variances("mse ~ log(n)", direct),
    }
    fit = sa.select(
        sa.fay_herriot("income ~ education + benefits + members", direct, **options), criterion="bic"
    )
    fit = sa.benchmark(
        fit, sa.direct("income", survey, area="region"), by="region", sizes="population", method="mse"
    )
    assert_allclose(found[["estimate", "mse"]], fit.estimates[["estimate", "mse"]])


def test_the_front_door_takes_the_design_and_its_own_target(folder):
    design = SURVEY.partition("[direct]")[0]
    steps = 'kind = "estimate"\narea = "district"\nsize = "population"\n'
    steps += '[benchmark]\ntarget = "survey"\nby = "region"\n'
    found = analysed(folder, design + MODEL + steps)
    survey, options = survey_in(folder), {"covariates": folder / "districts.csv", "size": "population"}
    fit = sa.estimate("income ~ education + benefits + members", survey, area="district", **options)
    fit = sa.benchmark(fit, sa.direct("income", survey, area="region"), by="region")
    assert_allclose(found[["estimate", "mse"]], fit.estimates[["estimate", "mse"]])


def test_a_calibrated_survey_reaches_a_unit_level_model(folder):
    design = SURVEY.partition("[direct]")[0] + "calibrate = { education = 2e5 }\n"
    found = analysed(
        folder, design + '[model]\nkind = "nested_error"\nformula = "income ~ 1"\narea = "district"\n'
    )
    fit = sa.nested_error("income ~ 1", survey_in(folder).calibrate({"education": 2e5}), area="district")
    assert_allclose(found["estimate"], fit.estimates["estimate"])


def test_unit_level_models_take_the_surveys_records(folder):
    model = '[model]\nformula = "income ~ education"\ncensus = "census.csv"\n'
    arguments = ("income ~ education", folder / "survey.csv")
    expected = sa.nested_error(*arguments, area="district", census=folder / "census.csv")
    assert_allclose(
        analysed(folder, SURVEY + model + 'kind = "nested-error"\n')["mse"], expected.estimates["mse"]
    )
    expected = sa.ebp(
        *arguments, folder / "census.csv", area="district", indicators="head_count", threshold=800, mse=None
    )
    found = analysed(
        folder, SURVEY + model + 'kind = "ebp"\nindicators = "head_count"\nthreshold = 800\nmse = "none"\n'
    )
    assert_allclose(found["estimate"], expected.estimates["estimate"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(folder, encoding):
    expected = analysed(folder, SURVEY + MODEL)
    table = pd.read_csv(folder / "districts.csv").rename(columns={"members": "člani"})
    table.to_csv(folder / "districts.csv", index=False, encoding="cp1250")
    text = (
        SURVEY + MODEL.replace("members", "člani") + '[read."districts.csv"]\nencoding = "cp1250"\n' + OUTPUT
    )
    (folder / "a.toml").write_text(text, encoding=encoding, newline="\r\n")
    assert run("run", folder / "a.toml").exit_code == 0
    assert_allclose(sa.read_table(folder / "out.csv")["estimate"], expected["estimate"])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("format = 1", "", "must begin with its version"),
        ("format = 1", "format = 2", "later smallarea"),
        ("[model]", "[modle]", "Did you mean 'model'"),
        ("[model]", "[[model]]", "single brackets"),
        ("weights =", "weihgts =", "'weihgts' in [survey]. Did you mean 'weights'"),
        ("[model]", "[model]\nseed = 1", "the top of the file"),
        ("[model]", "[model]\nmethod = 'rml'", "Did you mean 'reml'"),
        ("[model]", "[model]\nkind = 'epb'", "Did you mean 'ebp'"),
        ("[model]", "[model]\nreplicates = 'many'", "a whole number"),
        ("[model]", "[model]\nbias_corrected = 'no'", "true or false"),
        ("[model]", "[model]\nkind = 'ebp'\nscheduler = 'x'", "no key 'scheduler'"),
        ("formula =", "# formula =", "'formula' is missing"),
        ('"districts.csv"', "districts.csv", "not valid TOML"),
        ("districts.csv", "district.csv", "Did you mean 'districts.csv'"),
        ("benefits", "exec(benefits)", "may not call 'exec'"),
        ("[output]", "[select]\nscope = 'eval(urban)'\n[output]", "may not call 'eval'"),
        ("[output]", "[benchmark]\ntarget = 'national'\n[output]", 'not "survey"'),
        ("[output]", "[read.'other.csv']\ndecimal = ','\n[output]", "which no section reads"),
        ("[output]", "[output]\nthreshold = 3", "without a report"),
        ("out.csv", "survey.csv", "overwrite an input"),
        ("out.csv", "out.gpkg", "boundaries"),
    ],
)
def test_a_mistake_is_named_before_any_work(folder, monkeypatch, old, new, words):
    monkeypatch.setattr("smallarea.cli.analysis.carry_out", None)
    (folder / "a.toml").write_text((SURVEY + MODEL + OUTPUT).replace(old, new))
    outcome = run("run", folder / "a.toml")
    assert outcome.exit_code == 2
    assert words in outcome.stderr


def test_init_writes_a_file_whose_comments_are_valid_keys(folder):
    path = folder / "new.toml"
    assert run("init", path).exit_code == 0
    assert run("run", "--check", path).exit_code == 0
    assert "exists already" in run("init", path).stderr
    path.write_text(re.sub(r"(?m)^# (?=\w+ = |\[read|\[bench)", "", template()), encoding="utf-8")
    analysis = read_analysis(str(path))
    assert analysis.sections["benchmark"]["by"] == "region"
    assert len(analysis.reading) == 1


UNITS = """[model]
kind = "nested_error"
formula = "income ~ education"
area = "district"
means = "districts.csv"
size = "population"
"""


def test_a_model_is_not_benchmarked_to_the_survey_estimate_of_another_column(folder):
    text = SURVEY.replace('"income"', '"poor"') + UNITS + '[benchmark]\ntarget = "survey"\n'
    (folder / "a.toml").write_text(text)
    outcome = run("run", folder / "a.toml")
    assert outcome.exit_code == 2 and "'poor' in [direct], but the model estimates 'income'" in outcome.stderr


def test_a_design_that_nothing_uses_is_pointed_out(folder):
    (folder / "a.toml").write_text(SURVEY.partition("[direct]")[0] + UNITS)
    assert "Nothing uses 'weights', 'strata' and 'clusters'" in run("run", folder / "a.toml").stderr


def test_smoothing_takes_the_model_s_indicator_from_a_stored_file(folder):
    direct = sa.direct("income", survey_in(folder), area="district", indicators=["mean", "gini"])
    sa.export(direct, folder / "d.csv")
    text = 'format = 1\n[model]\ndata = "d.csv"\nformula = "gini ~ 1"\nsmooth_variances = "mse ~ log(n)"\n'
    expected = sa.smooth_variances("mse ~ log(n)", direct["gini"])
    assert_allclose(analysed(folder, text).direct_variance, expected)


def test_advice_on_reading_a_file_names_the_section_for_it(folder):
    path = folder / "districts.csv"
    path.write_bytes(path.read_bytes().replace(b"population", "populaçao".encode("cp1252")))
    (folder / "a.toml").write_text(SURVEY + MODEL)
    assert re.search(r"encoding=.*\[read\.", run("run", folder / "a.toml").stderr)


def test_a_multilevel_model_takes_direct_estimates_from_their_section_or_their_stored_result(folder):
    formula, covariates = "income ~ benefits + (1|district)", folder / "districts.csv"
    direct = sa.direct("income", survey_in(folder), area="district")
    wanted = sa.multilevel(formula, direct, area="district", covariates=covariates, method="ml").estimates
    model = (
        f'[model]\nkind = "multilevel"\nformula = "{formula}"\ncovariates = "districts.csv"\nmethod = "ml"\n'
    )
    assert_allclose(analysed(folder, SURVEY + model)["mse"], wanted["mse"])
    sa.save(direct, folder / "d.sae")
    flags = ["--formula", formula, "--area", "district", "--covariates", covariates, "--method", "ml"]
    assert run("multilevel", folder / "d.sae", *flags, "-o", folder / "m.csv").exit_code == 0
    assert_allclose(sa.read_table(folder / "m.csv")["mse"], wanted["mse"])


def test_a_lone_response_may_be_a_condition_and_the_shapes_column_is_found(folder):
    shapes = folder / "districts.geojson"
    shapes.write_text(shapes.read_text().replace('"district"', '"NAME_2"'))
    text = SURVEY.partition("[direct]")[0] + '[shapes]\ndata = "districts.geojson"\n'
    text += '[model]\nkind = "estimate"\narea = "district"\nformula = "income < 900"\n'
    fit = sa.estimate("income < 900", survey_in(folder), area="district", shapes=shapes)
    assert_allclose(analysed(folder, text)["estimate"], fit.estimates["estimate"])
    (folder / "a.toml").write_text(text.replace("income < 900", "len(income) < 900"))
    assert run("run", folder / "a.toml").exit_code == 2


def test_a_report_takes_a_threshold_for_each_indicator(folder):
    direct = sa.direct("income", survey_in(folder), area="district", indicators=["mean", "gini"])
    sa.save(direct, folder / "d.sae")
    assert "written as INDICATOR=X" in run("report", folder / "d.sae", "--threshold", 1234).stderr
    assert run("report", folder / "d.sae", "--threshold", "mean=1234").exit_code == 0
    assert "1,234" in (folder / "d.html").read_text(encoding="utf-8")
