"""Draw the README's map: the demo's country, by the survey alone and by the model."""

from pathlib import Path

import smallarea as sa

country = sa.simulate()
survey = sa.Survey(country.sample, weights="weight", strata="stratum", clusters="cluster")
direct = sa.direct("poor", survey, area="district")
fit = sa.fay_herriot(
    "poor ~ log(night_lights) + benefits + urban",
    direct,
    covariates=country.covariates,
    transform="arcsin",
    effects=sa.SAR(sa.Graph.from_edges(country.neighbors)),
)
figure = sa.plot.map({"The survey alone": direct, "With the model": fit}, country.shapes)
figure.savefig(Path(__file__).resolve().parent.parent / "docs" / "map.png", dpi=100)
