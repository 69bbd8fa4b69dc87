"""What is raced. Each entrant's file under entrants/ has a function of the job's name."""

from dataclasses import dataclass, field

OURS = "smallarea"
R_PEERS = ("sae", "emdi", "hbsae", "saeRobust", "survey", "lme4", "glmmTMB")
PYTHON_PEERS = ("svy-sae", "svy", "samplics")
# These compile for each shape of input, and run their replicates as one batch.
COMPILING = ("svy-sae",)


@dataclass(frozen=True)
class Job:
    """`tolerance` bounds the largest difference in an estimate, in standard deviations between areas.

    A peer runs `few` of the job's `replicates`. `differences` says why a peer is known to disagree, and
    `failures` how it is known to fail. Neither excuses the other.
    """

    title: str
    peers: str
    tables: str = "areas"
    replicates: int = 0
    few: int = 2
    tolerance: float = 1e-3
    differences: dict[str, str] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def is_area_level(self):
        return "sample" not in self.tables

    def replicates_of(self, entrant):
        return self.replicates if entrant in (OURS, *COMPILING) else min(self.few, self.replicates)

    def scale_of(self, entrant):
        """From an entrant's time to that of the whole job. The first fit counts as one replicate."""
        return (self.replicates + 1) / (self.replicates_of(entrant) + 1)


MAP, PANEL, MEANS, CENSUS = "areas edges", "panel edges", "sample means", "sample census"
DRAWN = 0.5  # the peers average 50 drawn populations, where most of our figures are exact
NO_G3 = {"hbsae": "its MSE leaves out the error of the estimated variance, which shrinks with the areas"}
DERIVATIVE = {"emdi": "it carries the MSE back with the derivative, not its square"}
TWICE = {"emdi": "its MSE corrects for twice the bias of the ML variance"}
ROUGH = {"hbsae": "it agrees at 40 areas; at 3,143 smallarea agrees with a dense grid to 1e-13"}
DRIFT = {"hbsae": "it agrees at 40 areas; at 3,143 smallarea is within 0.0007 of sae's REML, and hbsae 0.04"}
NO_SIZES = {
    "samplics": "its MSE ignores the population sizes",
    "svy-sae": "it agrees to 5e-05 with smallarea's fit without the population sizes",
}
OVERLAP = {"svy-sae": "its bootstrap samples from the census's rows, as smallarea does only with unit_id"}
HALTS = {"emdi": "at one size it stopped with an error while it searched for λ"}
NO_HISTORY = {"samplics": "at one size it stopped with a KeyError while it counted its iterations"}
LOOSE = {"emdi": "its absolute tolerance leaves the small variance off in the third digit"}
MODES = dict.fromkeys(("lme4", "glmmTMB"), "its fitted values are at the effects' modes, ours their means")
CUT_SHORT = {
    "saeRobust": "it stops at its iteration limit in one area; with more iterations it agrees to 2e-07"
}

JOBS = {
    "reml": Job("Fay-Herriot, REML", "sae emdi hbsae svy-sae samplics", differences=NO_G3),
    "ml": Job("Fay-Herriot, ML", "sae emdi svy-sae samplics"),
    "moments": Job("Fay-Herriot, moments", "sae samplics"),
    "adjusted": Job("Adjusted REML", "emdi"),
    "log": Job("Log, crude", "emdi"),
    "slud_maiti": Job("Log, Slud-Maiti", "emdi", differences=TWICE),
    "bootstrap": Job("Fay-Herriot, bootstrap", "svy-sae", replicates=200),
    "arcsin": Job("Arcsine, bootstrap", "emdi", replicates=200, differences=LOOSE),
    "logit": Job("Logit, bootstrap", "emdi", replicates=200),
    "jackknife": Job("Arcsine, jackknife", "emdi", differences=DERIVATIVE),
    "weighted_jackknife": Job("Arcsine, weighted jackknife", "emdi", differences=DERIVATIVE),
    "measurement_error": Job("Measurement error, jackknife", "emdi"),
    "robust": Job("Robust, pseudolinear MSE", "saeRobust", differences=CUT_SHORT),
    "robust_bootstrap": Job("Robust, bootstrap", "saeRobust", replicates=50, differences=CUT_SHORT),
    "robust_sar": Job("Robust SAR, no MSE", "saeRobust", MAP),
    "sar": Job("SAR", "sae emdi", MAP),
    "sar_bootstrap": Job("SAR, bootstrap", "sae", MAP, replicates=20),
    "space_time": Job("Space-time, 4 years, no MSE", "sae", PANEL),
    "bayes": Job("Hierarchical Bayes", "hbsae", differences=ROUGH),
    "stepwise": Job("Backward selection from 8 terms", "emdi"),
    "moran": Job("Moran's I and Geary's C", "emdi", MAP),
    "nested": Job("Nested error", "sae hbsae svy-sae samplics", MEANS, differences=NO_G3 | NO_SIZES),
    "nested_bootstrap": Job(
        "Nested error, bootstrap",
        "sae svy-sae samplics",
        MEANS,
        replicates=200,
        differences={"svy-sae": NO_SIZES["svy-sae"]},
    ),
    "nested_bayes": Job("Nested error, Bayes", "hbsae", MEANS, differences=DRIFT),
    "ebp": Job(
        "EBP, head count, no MSE", "sae emdi svy-sae samplics", CENSUS, tolerance=DRAWN, failures=NO_HISTORY
    ),
    "ebp_gini": Job("EBP, Box-Cox, Gini, no MSE", "emdi svy-sae", CENSUS, tolerance=DRAWN, failures=HALTS),
    "ebp_bootstrap": Job(
        "EBP, head count, bootstrap", "sae emdi svy-sae", CENSUS, 10, tolerance=DRAWN, differences=OVERLAP
    ),
    "multilevel": Job("Multilevel, Gaussian, ML", "lme4 glmmTMB", "sample"),
    "multilevel_binomial": Job("Multilevel, binomial, ML", "lme4 glmmTMB", "sample", differences=MODES),
    "direct": Job("Direct means, strata and clusters", "survey svy samplics", "sample"),
    "direct_stages": Job("Direct means, two stages", "survey", "sample"),
    "direct_ratio": Job("Direct ratios in a subpopulation", "survey", "sample"),
    "direct_raked": Job("Direct means, raked to strata and a total", "survey", MEANS),
    "direct_poisson": Job("Direct means, Poisson variance", "sae", MEANS),
    "direct_bootstrap": Job("Direct, 10 indicators, bootstrap", "emdi", "sample", replicates=50),
}
