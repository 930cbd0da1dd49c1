"""The priors of the built-in models."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpyro.distributions as dist
from jax import Array

from statespace.backscatter import BACKSCATTER

Prior: TypeAlias = dist.Distribution | float | Callable[[Mapping[str, Array]], dist.Distribution]
Priors = Mapping[str, Prior]

# By band: slope of ln Kdp against Zdr (1/dB), slope of δ against Zdr (degrees/dB) and the Zdr where δ sets in (dB).
# Rounded from T-matrix scattering of rain (bayeskdp/simulation), and shrunk since measured Zdr is noisy.
_ZDR = {"S": (-0.2, 0.0, 2.0), "C": (-0.2, 2.0, 1.8), "X": (-0.4, 2.5, 1.1), None: (-0.25, 1.5, 1.5)}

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
    if model not in _BUILT_IN or band not in _ZDR:
        raise ValueError(f"expected the model guided, phase or paper and the band S, C or X, not {model!r}, {band!r}")
    return _BUILT_IN[model](band)


def phase_priors(band: str | None) -> dict[str, Prior]:
    return {
        "near_power": dist.Normal(0.4, 0.2),
        "wide_power": dist.Normal(0.7, 0.2),
        # Bounded: the likelihood does not see a Kdp far below the noise, and would take it for zero.
        "faint_gain": _within(-1.0, 0.5, 3.0, 4.0),
        **_shaped(band, gain_sd=0.5),
    }


def guided_priors(band: str | None) -> dict[str, Prior]:
    zdr_slope, delta_per_zdr, knee = _ZDR[band]
    return {
        # Both bounded: where rays share their noise, the fit would trade Z for the neighbours, clutter and all.
        "z_slope": _within(-0.5, 0.5, 10.0, 10.0),
        "neighbour_weight": _within(-0.4, 2.0, 5.0, 6.0),
        "patch_weight": _within(-0.4, 1.6, 5.0, 4.0),
        "neighbour_z_weight": _within(-0.2, 0.8, 3.0, 5.0),
        "neighbour_delta_weight": _within(-0.4, 1.2, 3.0, 4.0),
        "hail_gain_sd": _within(0.1, 0.8, 3.0, 6.0),
        "hail_wander": _around(1.5, 0.6),
        "dip_wander": _around(0.3, 1.0),
        "unrest_wander": _around(0.5, 1.0),
        "zdr_slope": dist.Normal(zdr_slope, 0.2),
        "hail_slope": dist.Normal(-0.2, 0.2),
        "hail_rhohv_slope": dist.Normal(-0.1, 0.1),
        "hail_sd": _around(0.1, 0.5),
        "delta_per_zdr": dist.Normal(delta_per_zdr, 0.5 if band == "S" else 1.0),
        "zdr_knee": dist.Normal(knee, 0.3),
        "zdr_wander": _around(0.5, 0.6),
        **_shaped(band, gain_sd=0.25),
    }


def _around(median: float, log_sd: float) -> dist.Distribution:
    return dist.LogNormal(math.log(median), log_sd)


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


def paper_priors(band: str | None) -> dict[str, Prior]:
    """Bounded where this model's white noise and even Kdp would otherwise be made up for by unphysical values."""
    lines = BACKSCATTER[band or "X"]
    priors = _backscatter(band, share=1.0, step_sd=0.1)
    for name in ("b_low", "b_high"):
        # A larger b only delays Φdp and Kdp by b/2 km, which the phase cannot object to.
        priors[name] = _within(_LOWEST_B, lines[name] + 0.3, 2.0, 2.0)
    return {
        # Φdp is the integral of Kdp; left free, this variance lets it follow correlated noise.
        "phidp_variance": _within(0.0, 0.1, 2.0, 3.0),
        "kdp_variance": _within(0.0, 2.0, 1.5, 5.0),
        "noise_variance": _around(4.0, 1.5),
        **priors,
        "start_sd": _around(1.0, 1.0),
        "kdp_start_sd": 0.5,
    }


def _shaped(band: str | None, *, gain_sd: float) -> dict[str, Prior]:
    """Wide enough for the radars in docs/accuracy.md.

    Lengths are bounded or fixed so that each process keeps its job: left free, noise imitates δ and δ imitates Kdp.
    """
    return {
        "log_gain": dist.Normal(0.0, 0.2),
        # Drop-size variation leaves at least some 8% of Kdp unexplained, whatever noise the neighbouring rays share.
        "gain_sd": _within(0.08, 1.5, 2.0, 2.0 * (1.5 - gain_sd) / (gain_sd - 0.08)),
        "gain_km": _within(1.0, 12.0, 2.0, 6.0),
        "ice_floor": _around(0.01, 1.0),
        "ice_scale": _within(0.2, 3.0, 3.0, 6.0),
        "ice_weight": _within(0.0, 1.5, 4.0, 4.0),
        "ice_km": 6.0,
        # The published lines hold all of δ; here Zdr and the wander carry most of it.
        **_backscatter(band, share=0.1, step_sd=0.15),
        # Neighbouring rays share noise, so a fit finds less of this than real rain with added noise shows.
        "kdp_wander": _within(0.45, 3.0, 1.5, 8.0),
        "melting_wander": _within(0.5, 3.0, 2.0, 4.0),
        "wander_km": 0.7,
        "noise_sd": _around(1.5, 0.7),
        "rhohv_power": dist.Normal(1.0, 0.3),
        "gate_rhohv_power": dist.Normal(0.6, 0.3),
        "noise_floor": _around(0.6, 0.7),
        "weak_noise": _around(0.7, 0.7),
        "noise_correlated": _within(0.0, 0.95, 2.0, 3.0),
        "noise_km": _within(0.03, 0.4, 3.0, 6.0),
        "outlier_share": _within(0.0, 0.3, 1.5, 15.0),
        "outlier_sd": _around(8.0, 0.5),
        "leap_scale": 0.3,
        "start_sd": _around(0.5, 1.0),
    }


_BUILT_IN = {"guided": guided_priors, "phase": phase_priors, "paper": paper_priors}
