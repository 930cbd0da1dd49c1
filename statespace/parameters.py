"""The parameters of the built-in models: unit, meaning, possible values and prior.

The priors are wide enough for the radars of docs/accuracy.md. Lengths are bounded or fixed so that each process keeps
its job: left free, the noise imitates δ, and δ imitates Kdp.
"""

import math
from typing import NamedTuple


class Near(NamedTuple):
    """A normal prior."""

    mean: float
    sd: float


class Around(NamedTuple):
    """A log-normal prior."""

    median: float
    log_sd: float


class Within(NamedTuple):
    """A beta prior with the shapes ``a`` and ``b``, stretched from ``low`` to ``high``."""

    low: float
    high: float
    a: float
    b: float


Law = Near | Around | Within | float  # a number fixes the parameter


class Parameter(NamedTuple):
    """Possible values lie strictly between ``low`` and ``high``. A prior may be given for each band."""

    unit: str
    meaning: str
    low: float = -math.inf
    high: float = math.inf
    prior: Law | dict[str | None, Law] | None = None


# Their priors depend on the band and on each other, and are in `inference.priors`.
_BACKSCATTER = {
    "b_low": Parameter("km", "slope of δ against Kdp, at or below the break"),
    "c_low": Parameter("°", "δ at zero Kdp; the data see only its sum with the system offset"),
    "b_high": Parameter("km", "slope of δ against Kdp, above the break"),
    "c_high": Parameter("°", "intercept of δ above the break"),
    "kdp_break": Parameter("°/km", "Kdp at which b and c switch", 0),
}
_NOISE_VARIANCE = {"noise_variance": Parameter("°²", "variance of the measured phase", 0, prior=Around(4.0, 1.5))}

_SHAPED = {
    "ice_floor": Parameter("°/km", "spread of Kdp of either sign where there may be ice", 0, prior=Around(0.01, 1.0)),
    **_BACKSCATTER,
    # Not below 0.45: neighbouring rays share noise, so a fit finds less than real rain with added noise shows.
    "kdp_wander": Parameter("°", "unexplained δ at a Kdp of 1 °/km", 0, prior=Within(0.45, 3.0, 1.5, 8)),
    "melting_wander": Parameter("°", "unexplained δ in a usual melting layer", 0, prior=Within(0.5, 3.0, 2, 4)),
    "wander_km": Parameter("km", "correlation length of unexplained δ", 0, prior=0.7),
    "noise_sd": Parameter("°", "phase noise at an RHOHV of 0.99", 0, prior=Around(1.5, 0.7)),
    "rhohv_power": Parameter("1", "power of (1 - ρ²)/ρ² in the noise variance", prior=Near(1.0, 0.3)),
    "noise_floor": Parameter("°", "phase noise that RHOHV does not show", 0, prior=Around(0.6, 0.7)),
    "weak_noise": Parameter("°", "phase noise added in weak echo", 0, prior=Around(0.7, 0.7)),
    "usual_roughness": Parameter("°", "roughness of the fitted sweeps' phase; at 0 the noise does not adapt"),
    "usual_roughness_power": Parameter("1", "power of (1 - ρ²)/ρ² in that roughness"),
    "noise_correlated": Parameter("1", "share of the noise that is correlated in range", 0, 1, Within(0, 0.95, 2, 3)),
    "noise_km": Parameter("km", "correlation length of that share", 0, prior=Within(0.03, 0.4, 3, 6)),
    "outlier_share": Parameter("1", "share of the gates that are outliers", 0, 1, Within(0, 0.3, 1.5, 15)),
    "outlier_sd": Parameter("°", "spread added in an outlier", 0, prior=Around(8.0, 0.5)),
    "leap_scale": Parameter("1", "spread of the Φdp gained unseen in a gap, over the step across it", 0, prior=0.3),
    "start_sd": Parameter("°", "spread of the system offset from ray to ray", 0, prior=Around(0.5, 1.0)),
}

# Rounded from T-matrix scattering of rain, and shrunk since measured Zdr is noisy.
_DELTA_PER_ZDR: dict[str | None, Law] = {"S": Near(0, 0.5), "C": Near(2, 1), "X": Near(2.5, 1), None: Near(1.5, 1)}
_KNEE: dict[str | None, Law] = {"S": Near(2, 0.3), "C": Near(1.8, 0.3), "X": Near(1.1, 0.3), None: Near(1.5, 0.3)}

GUIDED_PARAMETERS = {
    "gain_sd": Parameter("1", "relative spread of Kdp about the guide", 0, prior=Within(0.05, 1.5, 2, 15)),
    "delta_per_zdr": Parameter("°/dB", "slope of δ against Zdr above the knee", prior=_DELTA_PER_ZDR),
    "zdr_knee": Parameter("dB", "Zdr at which δ starts to grow", prior=_KNEE),
    "neighbour_delta_weight": Parameter("1", "weight of the δ on the next rays", prior=Within(-0.4, 1.2, 3, 4)),
    "zdr_wander": Parameter("°/dB", "unexplained δ per unit of Zdr above the knee", 0, prior=Around(0.5, 0.6)),
    "dip_wander": Parameter("°", "unexplained δ where RHOHV is 0.04 below that of rain", 0, prior=Around(1.0, 0.7)),
    # Narrow: real radars give 3 to 5, and a prior that reaches down to zero makes a second mode, where NUTS sticks.
    "unrest_wander": Parameter("km", "unexplained δ per unit of misfit on nearby rays", 0, prior=Around(3.0, 0.25)),
    **_SHAPED,
}

PHASE_PARAMETERS = {
    "log_gain": Parameter("1", "logarithm of a factor on the shape of Kdp", prior=Near(0.0, 0.2)),
    "near_power": Parameter("1", "power of the next rays' rough Kdp in the shape", prior=Near(0.4, 0.2)),
    "wide_power": Parameter("1", "power of the widely smoothed rough Kdp in the shape", prior=Near(0.7, 0.2)),
    # Bounded: the likelihood does not see a Kdp far below the noise, and would take it for zero.
    "faint_gain": Parameter("1", "change to ln Kdp where rough Kdp is mostly noise", prior=Within(-1.0, 0.5, 3, 4)),
    "gain_sd": Parameter("1", "relative spread of Kdp about the shape", 0, prior=Within(0.08, 1.5, 2, 4.8)),
    "gain_km": Parameter("km", "correlation length of that spread", 0, prior=Within(1.0, 12.0, 2, 6)),
    **_SHAPED,
}

PAPER_PARAMETERS = {
    # Bounded, since Φdp is the integral of Kdp: left free, this variance lets it follow correlated noise.
    "phidp_variance": Parameter("°²/km", "process variance of Φdp", 0, prior=Within(0.0, 0.1, 2, 3)),
    "kdp_variance": Parameter("(°/km)²/km", "process variance of Kdp", 0, prior=Within(0.0, 2.0, 1.5, 5)),
    **_NOISE_VARIANCE,
    **_BACKSCATTER,
    "start_sd": Parameter("°", "spread of the system offset from ray to ray", 0, prior=Around(1.0, 1.0)),
    "kdp_start_sd": Parameter("°/km", "spread of Kdp at the first gate", 0, prior=0.5),
}
PRINTED_PARAMETERS = {
    "gate_variance": Parameter("°², (°/km)²", "process variance of both states, per gate", 0),
    **_NOISE_VARIANCE,
    **_BACKSCATTER,
    "start_span": Parameter("°", "width of the uniform start of Φdp", 0),
    "kdp_start_span": Parameter("°/km", "width of the uniform start of Kdp", 0),
}

# For parameters that were stored before a model gained these: the middle of what fits find.
PHASE_DEFAULTS = {"melting_wander": 1.0, "usual_roughness": 0.0, "usual_roughness_power": 0.5}
GUIDED_DEFAULTS = PHASE_DEFAULTS | {"neighbour_delta_weight": 0.0, "dip_wander": 0.3, "unrest_wander": 0.5}

# Parameters that earlier releases of those two models had, with their units. Stored files and programs may still name
# them, to no effect.
RETIRED = {
    name: Parameter(unit, "no longer used")
    for unit, names in {
        "1": "log_gain z_slope hail_slope hail_rhohv_slope hail_sd hail_gain_sd neighbour_weight patch_weight "
        "neighbour_z_weight ice_scale ice_weight gate_rhohv_power",
        "1/dB": "zdr_slope",
        "km": "gain_km ice_km",
        "°": "hail_wander",
    }.items()
    for name in names.split()
}
