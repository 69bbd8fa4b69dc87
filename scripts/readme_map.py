"""Draw the README's map: the demo's country, by the survey alone and by the model."""

from pathlib import Path

import smallarea as sa

country = sa.simulate()
survey = sa.Survey(country.sample, weights="weight", strata="stratum", clusters="cluster")
direct = sa.direct("poor", survey, area="district")
fit = sa.estimate(
    "poor ~ benefits + urban", survey, area="district", covariates=country.covariates, shapes=country.shapes
)
fits = {"The survey alone": direct, "With sa.estimate": fit}
figure = sa.plot.map(fits, country.shapes, label="household poverty")
figure.savefig(Path(__file__).resolve().parent.parent / "docs" / "map.png", dpi=100)
