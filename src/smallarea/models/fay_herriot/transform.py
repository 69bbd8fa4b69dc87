"""Transformations of an area-level model: there, and back with the bias corrected."""

from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.kinds import kind
from smallarea.inputs.columns import Rows
from smallarea.models.fay_herriot.options import Arcsin, Log, Logit
from smallarea.numerics.scales import ArcsinScale, IdentityScale, LogitScale, LogScale, Scale

_SCALES: dict[type, Scale] = {Log: LogScale(), Arcsin: ArcsinScale(), Logit: LogitScale()}
_WAYS_BACK = {"crude": "crude", "slud_maiti": "Slud-Maiti", "corrected": "bias-corrected", "naive": "naive"}


@kind("area-transformation")
@dataclass(frozen=True)
class Transformation:
    """A scale and the way `back` from it. Without a transformation it is false, and changes nothing."""

    scale: Scale
    back: str

    @classmethod
    def of(cls, option: Log | Arcsin | Logit | None) -> "Transformation":
        return cls(IdentityScale(), "naive") if option is None else cls(_SCALES[type(option)], option.back)

    def __bool__(self) -> bool:
        return not isinstance(self.scale, IdentityScale)

    @property
    def is_arcsin(self) -> bool:
        """Whether the sampling variances come from effective sample sizes."""
        return isinstance(self.scale, ArcsinScale)

    def describe(self) -> str:
        return f"{self.scale.name}, with the {_WAYS_BACK[self.back]} back-transformation"

    @property
    def needs_mse(self) -> bool:
        """Whether the estimate depends on the MSE on the scale of the fit."""
        return self.back == "crude"

    def estimate(self, t: Floats, g1: Floats, mse: Floats | None) -> Floats:
        """The estimate on the original scale, from the prediction `t`."""
        if self.back == "naive":
            return self.scale.inverse(t)
        variance = mse if self.needs_mse else g1
        assert variance is not None
        return self.scale.mean(t, variance)

    def mse(self, t: Floats, mse: Floats, estimate: Floats) -> Floats:
        """The MSE of `estimate`, from that of `t`."""
        return estimate**2 * mse if self.back == "crude" else self.scale.squared_error(t, mse, estimate)

    def require_range(self, y: Floats, response: str, rows: Rows) -> None:
        """Refuse direct estimates (NaN where unsampled) that have no value on the scale."""
        name, (low, high) = self.scale.name, self.scale.bounds
        outside = (y < low) | (y > high) if self.is_arcsin else (y <= low) | (y >= high)
        if outside.any():
            fault = {
                "log": "is not positive",
                "arcsin": "is outside [0, 1]",
                "logit": "is not between 0 and 1",
            }
            remedy = f"transform={name!r} cannot take that. {_what_would_do(y[~np.isnan(y)])}"
            rows.refuse(outside, f"The response {response!r}", fault[name], remedy)


def _what_would_do(y: Floats) -> str:
    if y.min() >= 0 and y.max() <= 1:
        return "transform='arcsin' takes shares of 0 and 1."
    other = "use transform='log'" if y.min() > 0 else "fit without a transformation"
    if y.min() >= 0 and y.max() <= 100:
        return (
            "If these are percentages, divide them by 100 and their variances by 10,000, and use "
            f"transform='arcsin'; otherwise {other}."
        )
    return f"{other.capitalize()}."
