"""The flags that every command has, and their keys in the analysis file."""

import errno

import pandas as pd
import pytest
from click.testing import CliRunner

import smallarea as sa
from smallarea.cli import messages
from smallarea.cli.main import cli

ANALYSIS = """format = 1
[survey]
data = "survey.csv"
[direct]
response = "y"
area = "{area}"
[output]
estimates = "out.csv"
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"a": list("NNNSSS"), "b": ["C"] * 6, "y": [1, 3, 99, 4, 6, 98]})
    table.to_csv("survey.csv", index=False)
    table.rename(columns={"a": "a+b"}).to_csv("plus.csv", index=False)

    def run(line):
        outcome = CliRunner().invoke(cli, line.split())
        assert outcome.exit_code == 0, outcome.output
        return sa.read_table("out.csv")

    return run


def test_a_plus_joins_columns_unless_one_has_that_name(run):
    assert list(run("direct survey.csv -y y --area a+b -o out.csv"))[:3] == ["a", "b", "estimate"]
    assert list(run("direct plus.csv -y y --area a+b -o out.csv"))[:2] == ["a+b", "estimate"]


@pytest.mark.parametrize("codes", ["98,99", "y=98,99", "survey.csv=y=98 --missing y=99"])
def test_missing_codes_are_a_flag(run, codes):
    assert run(f"direct survey.csv -y y --area a --missing {codes} -o out.csv")["estimate"].tolist() == [2, 5]


@pytest.mark.parametrize("codes", ["[98, 99]", "{ y = [98, 99] }"])
def test_missing_codes_are_a_key(run, tmp_path, codes):
    (tmp_path / "analysis.toml").write_text(
        ANALYSIS.format(area="a+b") + f'[read."survey.csv"]\nmissing = {codes}'
    )
    assert run("run")["estimate"].tolist() == [2, 5]


def test_an_option_that_takes_one_value_says_which_of_two_counts(run):
    outcome = CliRunner().invoke(cli, ["direct", "survey.csv", "-y", "y", "--where", "y>1", "--where", "y<9"])
    assert "--where takes one value. Only the last one that was given counts: 'y<9'." in outcome.stderr


def test_keys_and_estimators_are_named_as_the_command_line_knows_them():
    said = "No column sa.Key('a', 'b'): give area=sa.Key(...), or use sa.fay_herriot."
    wanted = "No column 'a+b': give --area LARGER+SMALLER, or use `smallarea fay-herriot`."
    assert messages.as_flags(said, ["area"]) == wanted


def test_advice_is_quoted_for_the_shell_of_windows(monkeypatch):
    monkeypatch.setattr("sys.platform", "win32")
    said = messages.shell_words("C:\\data\\a.csv", "y ~ (1|a)", 'b=="c"')
    assert said == 'C:\\data\\a.csv "y ~ (1|a)" "b==\\"c\\""'


def test_advice_on_missing_codes_is_given_as_a_flag_or_a_key(monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    advice = "Say what they are, in sa.read_table or sa.Survey: missing={'the height': [9998, 9999]} if"
    assert messages.as_flags(advice, ["missing"]) == "Say what they are: --missing 'the height=9998,9999' if"
    assert messages.as_keys(advice).startswith(
        'Say what they are: missing = { "the height" = [9998, 9999] } if'
    )


def test_an_analysis_stores_its_result_beside_the_report(run, tmp_path):
    (tmp_path / "analysis.toml").write_text(ANALYSIS.format(area="a") + 'report = "page.html"')
    assert run("run")["estimate"].tolist() == pytest.approx(
        sa.load("page.sae").estimates["estimate"].tolist()
    )
    (tmp_path / "page.sae").unlink()
    (tmp_path / "analysis.toml").write_text(
        ANALYSIS.format(area="a") + 'report = "page.html"\nresult = "own.sae"'
    )
    run("run")
    assert [path.name for path in tmp_path.glob("*.sae")] == ["own.sae"]


@pytest.mark.parametrize("number", [errno.EPIPE, errno.EINVAL])
def test_a_closed_pipe_is_no_error_on_any_system(number, monkeypatch, tmp_path):
    def closed(*_, **__):
        raise OSError(number, "closed")

    with (tmp_path / "out").open("w") as stream:
        monkeypatch.setattr("sys.stdout", stream)
        monkeypatch.setattr(messages.click, "echo", closed)
        messages.say("first")
        print("second", flush=True)
    assert (tmp_path / "out").read_text() == ""
