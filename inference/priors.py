"""The priors of the built-in models as NumPyro distributions. `statespace.parameters` states them."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpyro.distributions as dist
from jax import Array

from statespace import parameters as table
from statespace.backscatter import BACKSCATTER

Prior: TypeAlias = dist.Distribution | float | Callable[[Mapping[str, Array]], dist.Distribution]
Priors = Mapping[str, Prior]

# Km. Rain has b >= 0; a little less allows for where in its gate a radar places the phase.
_LOWEST_B = -0.3
_STEP_REACH = 20.0  # standard deviations of the step between the branches; too far out to cut off anything


def default_priors(model: str = "guided", band: str | None = None) -> dict[str, Prior]:
    """The priors of a built-in model, to change and pass on.

    Parameters
    ----------
    model : {"guided", "phase", "paper"}
    band : {"S", "C", "X"}, optional
        Without it the priors span the three bands.

    Returns
    -------
    dict
        By parameter: a NumPyro distribution, a number that fixes it, or a function from the parameters before it
        to a distribution. Units are in `statespace.parameters`.
    """
    if model not in _BUILT_IN or band not in (*BACKSCATTER, None):
        raise ValueError(f"expected the model guided, phase or paper and the band S, C or X, not {model!r}, {band!r}")
    return _BUILT_IN[model](band)


def guided_priors(band: str | None) -> dict[str, Prior]:
    # The published lines hold all of δ; here Zdr and the wander carry most of it.
    return _stated(table.GUIDED_PARAMETERS, band) | _backscatter(band, share=0.1, step_sd=0.15)


def phase_priors(band: str | None) -> dict[str, Prior]:
    return _stated(table.PHASE_PARAMETERS, band) | _backscatter(band, share=0.1, step_sd=0.15)


def paper_priors(band: str | None) -> dict[str, Prior]:
    lines, priors = BACKSCATTER[band or "X"], _backscatter(band, share=1.0, step_sd=0.1)
    for name in ("b_low", "b_high"):
        # Bounded, since a larger b only delays Φdp and Kdp by b/2 km, which the phase cannot object to.
        priors[name] = _within(_LOWEST_B, lines[name] + 0.3, 2.0, 2.0)
    return _stated(table.PAPER_PARAMETERS, band) | priors


def _stated(parameters: Mapping[str, table.Parameter], band: str | None) -> dict[str, Prior]:
    priors: dict[str, Prior] = {}
    for name, parameter in parameters.items():
        match parameter.prior[band] if isinstance(parameter.prior, dict) else parameter.prior:
            case table.Near(mean, sd):
                priors[name] = dist.Normal(float(mean), float(sd))
            case table.Around(median, log_sd):
                priors[name] = dist.LogNormal(math.log(median), log_sd)
            case table.Within() as bounds:
                priors[name] = _within(*map(float, bounds))
            case float(fixed):
                priors[name] = fixed
    return priors


def _within(low: float, high: float, below: float, above: float) -> dist.Distribution:
    """A beta law stretched over an interval."""
    stretch = dist.transforms.AffineTransform(low, high - low, domain=dist.constraints.unit_interval)
    return dist.TransformedDistribution(dist.Beta(below, above), stretch)


def _nearly_meeting(step: float, step_sd: float, earlier: Mapping[str, Array]) -> dist.Distribution:
    """The prior of ``c_high``, given the lower line and both slopes."""
    centre = earlier["c_low"] + (earlier["b_low"] - earlier["b_high"]) * earlier["kdp_break"] + step
    # Bounds that move with the centre make the free coordinate the step between the branches. As the intercept
    # itself it would follow the slopes along a curved ridge, on which NUTS diverges.
    reach = _STEP_REACH * step_sd
    return dist.TruncatedNormal(centre, step_sd, low=centre - reach, high=centre + reach)


def _backscatter(band: str | None, *, share: float, step_sd: float) -> dict[str, Prior]:
    """Priors about ``share`` of the published lines; C band lies between the others and stands in for no band."""
    lines = BACKSCATTER[band or "C"]
    width = max(share * BACKSCATTER[band or "X"]["b_low"] / 2, 0.3)
    published_step = lines["c_high"] - lines["c_low"] + (lines["b_high"] - lines["b_low"]) * lines["kdp_break"]
    return {
        "kdp_break": lines["kdp_break"],
        "b_low": dist.TruncatedNormal(share * lines["b_low"], width, low=_LOWEST_B),
        # Narrow, since the system offset has already taken up the δ of light rain.
        "c_low": dist.Normal(0.0, 0.15),
        "b_high": dist.TruncatedNormal(share * lines["b_high"], 0.2, low=_LOWEST_B),
        "c_high": functools.partial(_nearly_meeting, share * published_step, step_sd),
    }


_BUILT_IN = {"guided": guided_priors, "phase": phase_priors, "paper": paper_priors}
