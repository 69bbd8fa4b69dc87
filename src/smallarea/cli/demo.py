"""`smallarea demo`: the files of a simulated country, their analysis, and the comparison with the truth."""

import json
import os
from pathlib import Path

import click
import pandas as pd

from smallarea.base.errors import InputError, listing
from smallarea.base.writing import whole_file
from smallarea.cli.messages import say, speaking
from smallarea.cli.run import run_file, template
from smallarea.results.summary import Section, Summary
from smallarea.tools.simulate import Country, simulate

_ANALYSIS = "analysis.toml"
_OUTPUTS = ("estimates.xlsx", "estimates.csv", "report.html", "report.sae")


@click.command()
@click.argument("folder", default="smallarea-demo")
@click.option("--areas", type=int, default=150, show_default=True, help="The number of districts.")
@click.option("--seed", type=int, default=0, show_default=True, help="The seed of the simulation.")
@click.option(
    "--force", is_flag=True, help="Replace files in FOLDER that the demo did not write as they are."
)
def demo(folder: str, areas: int, seed: int, force: bool) -> None:
    """Simulate a country and its survey in FOLDER (smallarea-demo), and go from there to a report.

    The folder also gets the analysis file, which you can change and run again.

    \b
    Examples:
      smallarea demo
      smallarea demo trial --areas 500 --seed 1
      smallarea run smallarea-demo/analysis.toml
    """
    with speaking():
        country = simulate(areas, seed=seed)
        _write_inputs(Path(os.path.expanduser(folder)), country_files(country), force)
        say(
            f"A simulated country has {len(country.truth):,} districts. Its survey has "
            f"{len(country.sample):,} households in {len(country.direct):,} of them.\n"
        )
        fit = run_file(os.path.join(folder, _ANALYSIS), quiet=False, progress=True)
    say(f"\n{_against_truth(fit.estimates, country.truth['poor'])}")
    say(f"\nOpen {os.path.join(folder, 'report.html')} in a browser.")


def country_files(country: Country, truth: bool = True) -> dict[str, bytes]:
    """The files of a country by name. With `truth`, the districts' table has the true shares."""
    districts = country.covariates
    if truth:
        districts = districts.join(country.truth["poor"].rename("true_share"), on="district")
    tables = {
        "survey": country.sample,
        "districts": districts,
        "neighbors": country.neighbors,
        "census": country.census,
    }
    texts = {
        **{f"{name}.csv": table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()},
        "districts.geojson": json.dumps(country.shapes),
        _ANALYSIS: template().replace(
            'report = "report.html"\n', 'report = "report.html"\ntruth = "true_share"\n'
        ),
    }
    return {name: text.encode() for name, text in texts.items()}


def _write_inputs(folder: Path, files: dict[str, bytes], force: bool) -> None:
    """An earlier run's files are replaced. Anything that the user may have written or changed is not."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        foreign = [
            name
            for name, data in files.items()
            if (folder / name).exists() and (folder / name).read_bytes() != data
        ]
    except OSError as error:
        raise InputError(f"Cannot use the folder {str(folder)!r}: {error.strerror}.") from error
    if not (folder / _ANALYSIS).exists():
        foreign += [name for name in _OUTPUTS if (folder / name).exists()]
    if foreign and not force:
        raise InputError(
            f"The folder {str(folder)!r} has other contents in {listing(foreign)}. Name another folder, or "
            "give --force to replace them."
        )
    for name, data in files.items():
        with whole_file(folder / name) as draft:
            draft.write_bytes(data)


def _against_truth(estimates: pd.DataFrame, truth: pd.Series) -> str:
    sampled = estimates["in_sample"]
    covered = truth.reindex(estimates.index).between(estimates["lower"], estimates["upper"])
    errors = {}
    for name, column, rows in [
        ("direct", "direct", sampled),
        ("model", "estimate", sampled),
        ("model, unsampled districts", "estimate", ~sampled),
    ]:
        if rows.any():
            errors[name] = float(((estimates[column][rows] - truth) ** 2).mean() ** 0.5)
    table = Section(
        "",
        [(name, f"{100 * error:.1f}") for name, error in errors.items()],
        ["", "RMSE in percentage points"],
    )
    gain = 1 - errors["model"] / errors["direct"]
    return (
        f"{Summary('Against the known truth', [table])}\n\n"
        f"The model is {abs(gain):.0%} {'closer to' if gain > 0 else 'further from'} the truth than the "
        f"direct estimates.\nIts intervals hold the truth in {covered.sum():,} of {len(covered):,} districts."
    )
