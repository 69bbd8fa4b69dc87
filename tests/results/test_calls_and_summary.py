"""What a result says of how it was made."""

import pickle

import pytest
from tool_fits import country, survey

import smallarea as sa
from smallarea.results.result import contents

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")


def fit(**options):
    direct = sa.direct("income", survey(), area="district")
    return sa.fay_herriot("income ~ urban", direct, covariates=country().covariates, **options)


def test_a_result_keeps_the_call_and_the_file_of_its_graph(tmp_path):
    path = tmp_path / "neighbors.csv"
    country().neighbors.to_csv(path, index=False)
    graph = pickle.loads(pickle.dumps(sa.Graph(sa.Graph.from_edges(path))))
    spatial = fit(effects=sa.SAR(graph))
    call = contents(spatial).call
    assert f"effects=sa.SAR(graph=sa.Graph.from_edges(table={str(path)!r}))" in call
    assert "data=<result of sa.direct>" in call
    with pytest.raises(sa.InputError, match=r"neighbors\.csv"):
        sa.export(spatial, path)


def test_a_summary_without_an_mse_promises_no_intervals():
    assert "Intervals" in fit().summary()
    assert "Intervals" not in fit(mse=None).summary()


def test_the_summary_of_the_whole_does_not_count_it_as_an_area():
    assert "Areas" in sa.aggregate(fit(), by="region", sizes="population").summary()
    assert "Areas" not in sa.aggregate(fit(), sizes="population").summary()


def test_a_direct_variance_of_zero_does_not_count_as_reliable():
    sample = country().sample
    sample = sample.assign(poor=sample["poor"].mask(sample["district"] == sample["district"].iloc[0], 1))
    result = sa.nested_error("poor ~ 1", sample, area="district")
    table = result.estimates
    assert (table["direct_variance"][table["direct"] == 1] == 0).any()
    cv = table["direct_variance"] ** 0.5 / table["direct"]
    assert f"direct {((cv > 0) & (cv < 0.2)).sum()} of {len(table)}" in " ".join(result.summary().split())
