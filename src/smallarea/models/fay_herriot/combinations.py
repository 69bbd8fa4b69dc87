"""Which options of `fay_herriot` go together. The checks and the manual's table both come from here."""

from dataclasses import replace

from smallarea.base.errors import InputError, listing
from smallarea.inputs.options import Bayes, Bootstrap
from smallarea.models.fay_herriot.independent.area_variance import METHODS
from smallarea.models.fay_herriot.options import Arcsin, Log, Logit, MeasurementError, Robust
from smallarea.models.fay_herriot.problem import Method, Mse, Time
from smallarea.models.fay_herriot.structures import structures_of

_BOOTSTRAPS = (
    "bootstrap",
    "residual bootstrap",
    "bias-corrected bootstrap",
    "bias-corrected residual bootstrap",
)
_CLASSICAL = ("analytic", "jackknife", "weighted_jackknife", *_BOOTSTRAPS)
_BY_LIKELIHOOD = ("analytic", *_BOOTSTRAPS)
_CORRELATED = ("SAR", "time", "SAR and time")
EFFECTS = ("independent", *_CORRELATED, "BYM2")

# For each method and each kind of effects that it can fit, the MSEs; the first is the default.
MSES: dict[str, dict[str, tuple[str, ...]]] = {
    **{name: {"independent": _CLASSICAL} for name in METHODS},
    **{
        name: {"independent": _CLASSICAL, **dict.fromkeys(_CORRELATED, _BY_LIKELIHOOD)}
        for name in ("reml", "ml")
    },
    "robust": dict.fromkeys(EFFECTS[:4], ("pseudolinear", "bootstrap")),
    "robust with correction": dict.fromkeys(EFFECTS[:4], ("bootstrap", "pseudolinear")),
    "measurement error": {"independent": ("jackknife", "bootstrap")},
    "bayes": dict.fromkeys(EFFECTS, ("posterior",)),
}


def method_name(method: Method) -> str:
    if isinstance(method, Robust):
        return "robust" if method.correction is None else "robust with correction"
    if isinstance(method, MeasurementError):
        return "measurement error"
    return "bayes" if isinstance(method, Bayes) else method


def mse_name(mse: str | Bootstrap) -> str:
    if isinstance(mse, str):
        return mse
    kind = "" if mse.kind == "parametric" else f"{mse.kind} "
    return f"{'bias-corrected ' * mse.bias_corrected}{kind}bootstrap"


def checked_mse(method: Method, effects: object, time: Time, mse: Mse) -> Mse:
    """The MSE to compute, with "auto" resolved; or an error that gives the combinations which do work."""
    name, kind = method_name(method), _effects_name(effects, time)
    able = {other: kinds[kind] for other, kinds in MSES.items() if kind in kinds}
    able = able or dict.fromkeys(("reml", "ml"), _BY_LIKELIHOOD)  # these fit any structure
    if name not in able:
        raise InputError(
            f"The method {name!r} cannot fit {kind} effects. It fits {listing(list(MSES[name]))} effects; "
            f"for {kind} effects use method {' or '.join(map(repr, able))}."
        )
    possible = able[name]
    if mse == "auto":
        return Bootstrap() if possible[0] == "bootstrap" else possible[0]
    if mse is not None and mse_name(mse) not in possible:
        choices = ["auto", *(choice for choice in possible if choice != "posterior")]
        raise InputError(
            f"The MSE {mse_name(mse)!r} is not defined for the method {name!r} with {kind} effects. "
            f"The choices are {listing([*choices, None])}."
        )
    return mse


def check_variance_df(method: Method, effects: object, time: Time, mse: Mse) -> None:
    """Rivest and Vandal's term belongs to the analytic MSE of the model with independent effects."""
    if (
        not isinstance(method, str)
        or effects is not None
        or time is not None
        or mse not in ("analytic", None)
    ):
        raise InputError(
            "variance_df adds a term to the analytic MSE of a model with independent effects, fitted by "
            f"one of {listing(METHODS, most=9)}. Use those options, or leave variance_df out."
        )


def check_transform(method: Method, transform: Log | Arcsin | Logit | None) -> None:
    """A posterior is carried back as a whole, so it has no use for a choice of back-transformation."""
    if isinstance(method, Bayes) and transform is not None:
        default = type(transform)().back
        if transform.back != default:
            raise InputError(
                f"A Bayesian fit gives the posterior mean on the original scale, so back={transform.back!r} "
                f"does not apply. Use sa.{replace(transform, back=default)!r}; the column 'median' holds the "
                "plain back-transformation."
            )


def combinations_table() -> str:
    """The manual's table, in Markdown."""
    groups: dict[tuple[tuple[str, ...], tuple[str, ...]], list[str]] = {}
    for name, kinds in MSES.items():
        for mses in dict.fromkeys(kinds.values()):
            groups.setdefault((tuple(kind for kind in kinds if kinds[kind] == mses), mses), []).append(name)
    rows = [
        f"| {', '.join(names)} | {', '.join(kinds)} | {', '.join([f'**{mses[0]}**', *mses[1:]])} |"
        for (kinds, mses), names in groups.items()
    ]
    return "\n".join(["| method | effects | MSE (the default in bold) |", "|---|---|---|", *rows])


def _effects_name(effects: object, time: Time) -> str:
    structures = structures_of(effects, time)
    if len(structures) == 2 and not structures[0].takes_time:
        raise InputError(
            f"{structures[0].name} effects cannot be combined with time=. Use effects=sa.SAR(graph) with it."
        )
    return " and ".join(structure.name for structure in structures) or "independent"
