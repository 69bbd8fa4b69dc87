"""Every cell of the manual's table of options works, and every other one refuses with the alternatives."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from area_cases import fit, share_table

import smallarea as sa
from smallarea.models.fay_herriot import combinations

AREAS = 14
NAMES = share_table(AREAS).area
RING = pd.DataFrame({"area": NAMES, "neighbor": np.roll(NAMES, 1)})
METHODS = {
    **{name: name for name in combinations.MSES},
    "robust with correction": sa.Robust(correction=1),
    "measurement error": sa.MeasurementError({"x": "x_variance"}),
}
MSES = {
    **{name: name for name in ("analytic", "jackknife", "weighted_jackknife", "pseudolinear")},
    **{
        combinations.mse_name(option): option
        for option in (
            sa.Bootstrap(5, *both) for both in product(("parametric", "residual", "wild"), (False, True))
        )
    },
}
TRANSFORMS = [
    None,
    sa.Log(),
    sa.Log("slud_maiti"),
    sa.Arcsin("n"),
    sa.Arcsin("n", "naive"),
    sa.Logit(),
    sa.Logit("naive"),
]


@cache
def table(periods):
    first = share_table(AREAS)
    lasting = 0.06 * np.sin(np.arange(AREAS) * 0.9)
    parts = [share_table(AREAS, seed, unsampled=1).assign(year=seed) for seed in range(periods)]
    return pd.concat([part.assign(y=part.y + lasting, x_variance=first.v * 20) for part in parts])


def attempt(method, effects, mse, transform):
    graph = sa.Graph.from_edges(RING)
    options = {
        "effects": sa.SAR(graph) if "SAR" in effects else sa.BYM2(graph) if effects == "BYM2" else None,
        "time": sa.AR1("year") if "time" in effects else None,
    }
    data = table(4 if "time" in effects else 1)
    return fit(data, method=METHODS[method], mse=mse, transform=transform, **options)


@pytest.mark.parametrize(("method", "effects"), list(product(METHODS, combinations.EFFECTS)))
def test_each_cell_works_or_refuses(method, effects):
    possible = combinations.MSES[method].get(effects)
    if possible is None:
        with pytest.raises(sa.InputError, match=f"cannot fit {effects} effects.*use method '"):
            attempt(method, effects, "auto", None)
        return
    for name in MSES.keys() - possible:
        with pytest.raises(sa.InputError, match="The choices are 'auto'"):
            attempt(method, effects, MSES[name], None)
    cells = list(product(possible, TRANSFORMS))
    if effects in ("SAR", "time", "SAR and time"):  # slow fits: each MSE and each transformation once
        cells = [(possible[i % len(possible)], transform) for i, transform in enumerate(TRANSFORMS)]
    if method == "bayes" and effects != "independent":  # slower still, and the scales are common to all
        cells = [cells[combinations.EFFECTS.index(effects)], cells[5]][: 1 + (effects != "SAR and time")]
    for name, transform in cells:
        if method == "bayes" and transform is not None and transform.back in ("slud_maiti", "naive"):
            with pytest.raises(sa.InputError, match="posterior mean"):
                attempt(method, effects, "auto", transform)
            continue
        estimates = attempt(method, effects, MSES.get(name, "auto"), transform).estimates
        assert estimates["estimate"].between(0.15, 0.65).all(), (name, transform)
        assert estimates["se"][estimates["in_sample"]].between(0.001, 0.2).all(), (name, transform)
        assert (estimates["lower"] < estimates["upper"]).all(), (name, transform)
