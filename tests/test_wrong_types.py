"""An argument of the wrong type raises an `InputError`, in every public function."""

import inspect
import operator

import numpy as np
import pandas as pd
import pytest

import smallarea as sa

COUNTRY = sa.simulate(14, households=24, sample_size=12, seed=3)
SURVEY = sa.Survey(COUNTRY.sample, weights="weight")
DIRECT = sa.direct("income", SURVEY, area="district")
MODEL = {"formula": "income ~ education", "area": "district"}
AREAS = {**MODEL, "data": COUNTRY.direct, "variance": "income_variance", "covariates": COUNTRY.covariates}
POPULATION = {**MODEL, "means": COUNTRY.covariates, "size": "population"}
FIT = {"fit": sa.fay_herriot(**AREAS, method="amrl")}
GRAPH = sa.Graph.from_edges(COUNTRY.neighbors)
CALLS = {
    "Bayes": {},
    "Bootstrap": {},
    "Graph.from_edges": {"table": COUNTRY.neighbors},
    "Graph.from_matrix": {"matrix": GRAPH.matrix, "areas": GRAPH.areas},
    "Graph.from_shapes": {"shapes": COUNTRY.shapes, "area": "district"},
    "Survey": {"data": COUNTRY.sample, "weights": "weight"},
    "aggregate": {**FIT, "sizes": "population"},
    "benchmark": {**FIT, "target": 1400, "sizes": "population"},
    "compare": {"results": {"direct": DIRECT, **FIT}},
    "criteria": FIT,
    "cross_validate": {**FIT, "folds": 2},
    "diagnose": FIT,
    "direct": {"y": "income", "survey": SURVEY, "area": "district", "indicators": "head_count"},
    "draws": {**FIT, "n": 5},
    "ebp": {**MODEL, "sample": COUNTRY.sample, "census": COUNTRY.census, "transform": "log", "mse": None},
    "exceedance": {**FIT, "threshold": 1000},
    "export": {**FIT, "path": "out.geojson", "shapes": COUNTRY.shapes},
    "fay_herriot": AREAS,
    "greg": {**POPULATION, "survey": SURVEY},
    "nested_error": {**POPULATION, "sample": COUNTRY.sample},
    "pairwise": FIT,
    "ranks": {**FIT, "n": 50},
    "read_table": {"source": "table.csv"},
    "report": {"fit": DIRECT, "path": "out.html", "shapes": COUNTRY.shapes},
    "select": FIT,
    "simulate": {"areas": 6, "households": 12, "sample_size": 6},
    "smooth_variances": {"formula": "mse ~ log(n)", "direct": DIRECT},
    "spatial_autocorrelation": {"values": COUNTRY.truth["income"], "graph": GRAPH},
    "unit_weights": {"fit": sa.nested_error(**POPULATION, sample=COUNTRY.sample)},
}
WRONG = [object(), pd.DataFrame(), np.ones((2, 3)), [["a"]], "no\0such"]


@pytest.mark.parametrize("name", CALLS)
def test_a_wrong_type_is_an_input_error(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COUNTRY.covariates.to_csv("table.csv", index=False)
    function = operator.attrgetter(name)(sa)
    function(**CALLS[name])
    for argument in inspect.signature(function).parameters:
        refused = 0
        for value in WRONG:
            try:
                function(**{**CALLS[name], argument: value})
            except sa.InputError:
                refused += 1
        assert refused or argument == "labels", argument  # Labels may name columns that a file lacks.
