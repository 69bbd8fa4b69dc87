"""The option objects that estimators take, and the checks of plain arguments.

An option only records and checks what the user asked for; the estimators act on it.
"""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, TypeVar, cast

from numpy.typing import ArrayLike

from smallarea.base import limits
from smallarea.base.errors import InputError, did_you_mean, listing, require_flag

T = TypeVar("T")


def one_of(value: object, choices: Collection[str], argument: str) -> str:
    """Return `value` if it is among the choices (in any case); otherwise name the nearest and the rest."""
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    raise InputError(
        f"{argument}={value!r} is not known.{did_you_mean(value, choices)} "
        f"The choices are {listing(list(choices), most=30)}."
    )


def resolve(value: object, shorthands: Mapping[str, T], classes: tuple[type, ...], argument: str) -> T:
    """Turn a string into the option that it stands for; pass an instance of `classes` through."""
    if isinstance(value, classes):
        return cast(T, value)
    if isinstance(value, type) and value in classes:
        raise InputError(f"{argument}= takes an object, not the class: write sa.{value.__name__}(...).")
    return shorthands[one_of(value, shorthands, argument)]


def number(value: object, argument: str, *, above: float = -math.inf, below: float = math.inf) -> float:
    """Return `value` as a float if it is a finite number strictly between the bounds."""
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            if above < float(value) < below:
                return float(value)
    bounds = [f" above {above:g}"] * (above > -math.inf) + [f" below {below:g}"] * (below < math.inf)
    raise InputError(f"{argument} must be a number{' and'.join(bounds)}, not {value!r}.")


def is_zero(value: object) -> bool:
    """Whether `value` is the number 0, for an argument that may be 0 or a positive number."""
    return isinstance(value, Real) and value == 0


def whole_number(value: object, argument: str, *, least: int = 0) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")


def check_replicates(
    value: object, argument: str = "replicates", *, least: int = 0, noun: str = "replicates"
) -> int:
    """A number of replicates or draws, within the limit."""
    count = whole_number(value, argument, least=least)
    limits.require_within(count, limits.REPLICATES, noun, "A few thousand are plenty.")
    return count


def takes(function: Callable[..., object], count: int) -> bool:
    """Whether a user's function can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:
        pass  # A built-in function may have no signature to check.
    return True


def check_level(level: object) -> float:
    """The coverage of the intervals, as a fraction."""
    return number(level, "level (a fraction, such as 0.95)", above=0, below=1)


def choose(option: object, name: str, choices: Collection[str]) -> None:
    """Check a text field of a frozen option, and keep it in lower case."""
    value = one_of(getattr(option, name), choices, f"{type(option).__name__}: {name}")
    object.__setattr__(option, name, value)


@dataclass(frozen=True)
class Bootstrap:
    """A bootstrap MSE or variance.

    `kind` is "parametric", "residual" (area level) or "wild" (unit level). `bias_corrected` applies the
    correction of Butar and Lahiri (2003). For direct estimates the bootstrap is Rao and Wu's.
    """

    replicates: int = 200
    kind: str = "parametric"
    bias_corrected: bool = False

    def __post_init__(self) -> None:
        check_replicates(self.replicates, "Bootstrap: replicates", least=2)
        choose(self, "kind", ("parametric", "residual", "wild"))
        require_flag(self.bias_corrected, "Bootstrap: bias_corrected")

    def describe(self) -> str:
        """The name under which a result records this MSE."""
        corrected = "bias-corrected " if self.bias_corrected else ""
        return f"{corrected}{self.kind} bootstrap, {self.replicates:,} replicates"


@dataclass(frozen=True)
class PC:
    """A penalised-complexity prior (Simpson et al. 2017).

    On a standard deviation σ it is set by P(σ > u) = alpha; on BYM2's mixing φ by P(φ < u) = alpha.
    """

    u: float
    alpha: float = 0.01

    def __post_init__(self) -> None:
        number(self.u, "PC: u", above=0)
        number(self.alpha, "PC: alpha", above=0, below=1)


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal prior on the coefficients. A precision of 0 leaves a coefficient flat."""

    mean: Any
    precision: Any


@dataclass(frozen=True)
class ScaledInvChi2:
    """A scaled inverse chi-squared prior on the variance of the unit errors."""

    df: float
    scale: float

    def __post_init__(self) -> None:
        number(self.df, "ScaledInvChi2: df", above=0)
        number(self.scale, "ScaledInvChi2: scale", above=0)


@dataclass(frozen=True)
class Bayes:
    """Hierarchical Bayes by deterministic quadrature.

    `prior` is "flat", a `PC`, or a density as a function; None takes the model's default. `coefficients`
    and `error` are the priors of the coefficients and of the unit variance. `ratio` plugs in the ratio of
    the two variances ("mean", "reml" or a number) instead of integrating over it.
    """

    prior: str | PC | Callable[..., ArrayLike] | None = None
    coefficients: Normal | None = None
    error: ScaledInvChi2 | None = None
    ratio: str | float | None = None

    def __post_init__(self) -> None:
        if not (self.prior is None or isinstance(self.prior, PC) or callable(self.prior)):
            choose(self, "prior", ("flat",))
        for name, kind in (("coefficients", Normal), ("error", ScaledInvChi2)):
            if not isinstance(getattr(self, name), kind | None):
                raise InputError(f"Bayes: {name} must be sa.{kind.__name__}(...) or None.")
        if isinstance(self.ratio, str):
            choose(self, "ratio", ("mean", "reml"))
        elif self.ratio is not None and not is_zero(self.ratio):
            number(self.ratio, "Bayes: ratio", above=0)


@dataclass(frozen=True, eq=False)
class SAR:
    """Area effects that follow a simultaneous autoregression on a graph."""

    graph: object


@dataclass(frozen=True, eq=False)
class BYM2:
    """Area effects that mix an independent and a spatially smooth part (Riebler et al. 2016)."""

    graph: object
    mixing: PC = field(default_factory=lambda: PC(0.5, 2 / 3))

    def __post_init__(self) -> None:
        if not isinstance(self.mixing, PC) or self.mixing.u >= 1:
            raise InputError("BYM2: mixing must be sa.PC(u, alpha) with u below 1, such as sa.PC(0.5, 2/3).")


@dataclass(frozen=True)
class AR1:
    """Effects that follow a first-order autoregression over the periods in `column`, within each area."""

    column: str


@dataclass(frozen=True)
class Independent:
    """An independent effect for each area and each period in `column`."""

    column: str
