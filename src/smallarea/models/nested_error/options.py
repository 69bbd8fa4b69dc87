"""The options of `sa.nested_error`, and which of them go together."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from smallarea.base.errors import InputError
from smallarea.inputs.options import BYM2, SAR, Bayes, Bootstrap, check_level, one_of, resolve, whole_number
from smallarea.inputs.population.census_pass import Reader
from smallarea.inputs.population.pools import check_workers, spread

Arguments: TypeAlias = Mapping[str, Any]

_METHODS: dict[str, str | Bayes] = {
    **{name: name for name in ("reml", "ml", "henderson", "synthetic", "survey_regression")},
    "bayes": Bayes(),
}
_MSES: dict[str, str | Bootstrap] = {"auto": "analytic", "analytic": "analytic", "bootstrap": Bootstrap()}


@dataclass(frozen=True)
class Options:
    """`mse` is "analytic", which for a Bayesian fit is the posterior variance, a `Bootstrap` or None."""

    method: str | Bayes
    effects: BYM2 | None
    family: str
    mse: str | Bootstrap | None
    level: float
    seed: int

    @property
    def method_name(self) -> str:
        return self.method if isinstance(self.method, str) else "bayes"


def checked(given: Arguments) -> Options:
    """The options among the arguments."""
    family, effects = one_of(given["family"], ("gaussian", "binomial"), "family"), _effects(given["effects"])
    latent = 'family="binomial"' if family == "binomial" else effects and "effects=sa.BYM2(...)"
    asked = given["method"] if given["method"] is not None else "bayes" if latent else "reml"
    method = resolve(asked, _METHODS, (Bayes,), "method")
    mse = None if given["mse"] is None else resolve(given["mse"], _MSES, (Bootstrap,), "mse")
    if isinstance(mse, Bootstrap) and mse.kind == "residual":
        raise InputError('At unit level the bootstrap is "parametric" or "wild", not "residual".')
    if isinstance(method, Bayes):
        _check_bayes(method, mse, latent, given)
    elif latent:
        raise InputError(f'{latent} is fitted by method="bayes" or sa.Bayes(...), not by {method!r}.')
    for scale in ("error_scale", "error_model", "effect_scale"):
        if family == "binomial" and given[scale] is not None:
            raise InputError(f'{scale}= belongs to family="gaussian". Leave it out of a binomial model.')
    if given["error_model"] is not None:
        if method not in ("reml", "ml", "henderson"):
            raise InputError('error_model= is fitted by method="reml", "ml" or "henderson".')
        if given["error_scale"] is not None:
            raise InputError(
                "Give error_scale= or error_model=, not both. The term log(scale) in error_model estimates "
                "the power of a scale."
            )
    return Options(
        method, effects, family, mse, check_level(given["level"]), whole_number(given["seed"], "seed")
    )


def reader_of(given: Arguments) -> Reader:
    """How the census is read."""
    workers, executor = given["workers"], given["executor"]
    count = check_workers(workers, executor)
    if given["census"] is None and (workers is not None or executor is not None):
        raise InputError(
            "Workers and a cluster serve only to read a census. Without census=, leave them out."
        )
    return spread(count, executor)


def _effects(effects: object) -> BYM2 | None:
    if effects is None or isinstance(effects, BYM2):
        return effects
    if isinstance(effects, str) and effects.lower() == "independent":
        return None
    hint = " sa.SAR belongs to sa.fay_herriot and sa.multilevel." if isinstance(effects, SAR) else ""
    raise InputError(f"At unit level, effects= is None (independent) or sa.BYM2(graph).{hint}")


def _check_bayes(method: Bayes, mse: object, latent: object, given: Arguments) -> None:
    if given["weights"] is not None:
        raise InputError(
            "A Bayesian fit takes no survey weights. Use weights= with another method, or sa.estimate; or "
            "put the variables that the weights depend on into the formula."
        )
    if isinstance(mse, Bootstrap):
        raise InputError('The MSE of a Bayesian fit is its posterior variance: use mse="auto" or None.')
    if isinstance(given["effects"], BYM2) and given["effect_scale"] is not None:
        raise InputError("effect_scale= is for independent effects. With sa.BYM2, leave it out.")
    if latent and method.ratio is not None:
        raise InputError(f"Bayes: ratio= is for Gaussian models with independent effects, not for {latent}.")
