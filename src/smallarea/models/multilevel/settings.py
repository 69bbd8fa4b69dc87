"""The arguments of `sa.multilevel`, checked as far as that needs no data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import cast

from smallarea.base.errors import InputError, listing, require_flag
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.inputs.options import Bayes, check_level, one_of, resolve, whole_number
from smallarea.inputs.population.incomplete import drops
from smallarea.models.multilevel.bars import Bar, split_formula, with_effects


@dataclass(frozen=True)
class Kind:
    """A family as users see it: its `title`, its `links`, and the arguments that may give a row's size."""

    title: str
    links: tuple[str, ...]
    sizes: tuple[str, ...]


FAMILIES = {
    "gaussian": Kind("Gaussian", ("identity", "log", "logit"), ("variance", "se")),
    "binomial": Kind("binomial", ("logit",), ("trials",)),
    "beta_binomial": Kind("beta-binomial", ("logit",), ("trials",)),
    "poisson": Kind("Poisson", ("log",), ("exposure",)),
    "negative_binomial": Kind("negative binomial", ("log",), ("exposure",)),
    "beta": Kind("beta", ("logit",), ("effective_size",)),
    "multinomial": Kind("multinomial", ("logit",), ("trials",)),
}
SIZES = ("variance", "se", "trials", "exposure", "effective_size")


@dataclass(frozen=True, eq=False)
class Settings:
    """`given` has the arguments as they came. `method` is None for maximum likelihood.

    `keys` are the area and perhaps the period. `sizing` is the one of `SIZES` that was given, if any.
    """

    given: Mapping[str, object]
    formula: ModelFormula
    bars: list[Bar]
    keys: tuple[Hashable, ...]
    family: str
    link: str
    sizing: str | None
    method: Bayes | None
    level: float
    seed: int

    @property
    def groups(self) -> list[Hashable]:
        """The columns of labels."""
        return list(dict.fromkeys([*self.keys, *(name for bar in self.bars for name in bar.groups)]))

    @property
    def slopes(self) -> ModelFormula:
        return ModelFormula(None, tuple(dict.fromkeys(bar.slope for bar in self.bars if bar.slope)), False)

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys([*self.formula.covariate_columns, *self.slopes.covariate_columns]))

    @property
    def text(self) -> str:
        """The whole formula."""
        return " + ".join(map(str, [self.formula, *self.bars]))


def settings_of(given: Mapping[str, object]) -> Settings:
    area = given["area"]
    keys = tuple(area) if isinstance(area, list | tuple) else (area,)
    if (
        not 1 <= len(keys) <= 2
        or not all(isinstance(key, Hashable) and key is not None for key in keys)
        or len(set(keys)) < len(keys)
    ):
        raise InputError(
            f"area= must be a column, a sa.Key, or a list of the area and the period, not {repr(area)[:80]}."
        )
    formula, bars = split_formula(given["formula"], keys[0])
    family = one_of(given["family"], FAMILIES, "family")
    links = FAMILIES[family].links
    link = (
        links[0] if given["link"] is None else one_of(given["link"], links, f"With family={family!r}, link")
    )
    sizing = [name for name in SIZES if given[name] is not None]
    for name in sizing:
        if name not in FAMILIES[family].sizes:
            takers = [other for other, own in FAMILIES.items() if name in own.sizes]
            raise InputError(f"{name}= is for the families {listing(takers)}, and this one is {family!r}.")
    if len(sizing) > 1:
        raise InputError("Give variance= or se=, not both.")
    require_flag(given["symmetric"], "symmetric")
    if given["symmetric"] and family != "multinomial":
        raise InputError(f"symmetric= is for the multinomial family, and this one is {family!r}.")
    methods: dict[str, Bayes | None] = {"bayes": Bayes(), "ml": None}
    method = resolve(given["method"], methods, (Bayes,), "method")
    bars = with_effects(bars, given["effects"], keys[0])
    if any(bar.tails for bar in bars) and (method is None or family == "multinomial"):
        raise InputError(
            "sa.StudentT effects need method=sa.Bayes(), and a family other than the multinomial."
        )
    if method is not None and method.ratio is not None:
        raise InputError('sa.multilevel takes no Bayes(ratio=). For plugged-in variances, give method="ml".')
    if given["covariates"] is not None and given["census"] is not None:
        raise InputError(
            "With census=, join the covariates to the data and the census, and leave out covariates=."
        )
    drops(given["on_missing"])
    level, seed = check_level(given["level"]), whole_number(given["seed"], "seed")
    keys = cast(tuple[Hashable, ...], keys)
    return Settings(given, formula, bars, keys, family, link, next(iter(sizing), None), method, level, seed)
