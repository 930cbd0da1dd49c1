"""The parameters of the built-in models: unit, meaning and possible values."""

import math
from typing import NamedTuple


class Parameter(NamedTuple):
    """Possible values lie strictly between ``low`` and ``high``."""

    unit: str
    meaning: str
    low: float = -math.inf
    high: float = math.inf


_BACKSCATTER = {
    "b_low": Parameter("km", "slope of δ against Kdp, at or below the break"),
    "c_low": Parameter("°", "δ at zero Kdp; the data see only its sum with the system offset"),
    "b_high": Parameter("km", "slope of δ against Kdp, above the break"),
    "c_high": Parameter("°", "intercept of δ above the break"),
    "kdp_break": Parameter("°/km", "Kdp at which b and c switch", 0),
}
_NOISE_VARIANCE = {"noise_variance": Parameter("°²", "variance of the measured phase", 0)}
_START = {"start_sd": Parameter("°", "spread of the system offset from ray to ray", 0)}
_SHAPED = {
    "log_gain": Parameter("1", "logarithm of a factor on the shape of Kdp"),
    "gain_sd": Parameter("1", "spread of ln Kdp about the shape", 0),
    "gain_km": Parameter("km", "correlation length of that spread", 0),
    "ice_floor": Parameter("°/km", "spread of Kdp of either sign wherever there may be ice", 0),
    "ice_scale": Parameter("1", "the same, per unit of misfit seen in the surrounding rays", 0),
    "ice_weight": Parameter("1", "weight of the Kdp of ice seen in a patch of other rays"),
    "ice_km": Parameter("km", "correlation length of Kdp in ice", 0),
    **_BACKSCATTER,
    "kdp_wander": Parameter("°", "unexplained δ at a Kdp of 1 °/km", 0),
    "melting_wander": Parameter("°", "unexplained δ in the middle of a usual melting layer", 0),
    "wander_km": Parameter("km", "correlation length of unexplained δ", 0),
    "noise_sd": Parameter("°", "phase noise at an RHOHV of 0.99", 0),
    "rhohv_power": Parameter("1", "power of (1 - ρ²)/ρ² in the noise variance, with ρ smoothed"),
    "gate_rhohv_power": Parameter("1", "the same for the gate's own departure from the smoothed value"),
    "noise_floor": Parameter("°", "phase noise that RHOHV does not show", 0),
    "weak_noise": Parameter("°", "phase noise added in weak echo", 0),
    "usual_roughness": Parameter("°", "roughness of the fitted sweeps' phase; at 0 the noise does not adapt"),
    "usual_roughness_power": Parameter("1", "power of (1 - ρ²)/ρ² in that roughness"),
    "noise_correlated": Parameter("1", "share of the noise variance that is correlated in range", 0, 1),
    "noise_km": Parameter("km", "correlation length of that share", 0),
    "outlier_share": Parameter("1", "share of the gates that are outliers", 0, 1),
    "outlier_sd": Parameter("°", "spread added in an outlier", 0),
    "leap_scale": Parameter("1", "spread of the Φdp gained unseen in a gap, relative to the step across it", 0),
    **_START,
}

GUIDED_PARAMETERS = {
    "z_slope": Parameter("1", "change to the power of Z in the shape of Kdp"),
    "zdr_slope": Parameter("1/dB", "slope of ln Kdp against Zdr"),
    "hail_slope": Parameter("1", "further change to the power of Z where hail is possible"),
    "hail_rhohv_slope": Parameter("1", "how a low RHOHV there changes ln Kdp"),
    "hail_sd": Parameter("1", "spread of ln Kdp from gate to gate that hail adds", 0),
    "neighbour_weight": Parameter("1", "weight of the gain seen in the neighbouring rays"),
    "patch_weight": Parameter("1", "weight of the gain seen in a wider patch of rays"),
    "neighbour_z_weight": Parameter("1", "weight of the neighbouring rays' Z against the ray's own"),
    "neighbour_delta_weight": Parameter("1", "weight of the δ seen in the neighbouring rays"),
    "hail_gain_sd": Parameter("1", "spread of ln Kdp about the shape that hail adds", 0),
    "hail_wander": Parameter("°", "unexplained δ in hail", 0),
    "dip_wander": Parameter("°", "unexplained δ where RHOHV lies 0.04 below that of rain", 0),
    "unrest_wander": Parameter("km", "unexplained δ per unit of misfit seen in the surrounding rays", 0),
    "delta_per_zdr": Parameter("°/dB", "slope of δ against Zdr above the knee"),
    "zdr_knee": Parameter("dB", "Zdr at which δ starts to grow"),
    "zdr_wander": Parameter("°/dB", "unexplained δ per unit of Zdr above the knee", 0),
    **_SHAPED,
}
PHASE_PARAMETERS = {
    "near_power": Parameter("1", "power of the neighbouring rays' rough Kdp in the shape"),
    "faint_gain": Parameter("1", "change to ln Kdp where that rough Kdp is mostly noise"),
    "wide_power": Parameter("1", "power of the widely smoothed rough Kdp in the shape"),
    **_SHAPED,
}
PAPER_PARAMETERS = {
    "phidp_variance": Parameter("°²/km", "process variance of Φdp", 0),
    "kdp_variance": Parameter("(°/km)²/km", "process variance of Kdp", 0),
    **_NOISE_VARIANCE,
    **_BACKSCATTER,
    **_START,
    "kdp_start_sd": Parameter("°/km", "spread of Kdp at the first gate", 0),
}
PRINTED_PARAMETERS = {
    "gate_variance": Parameter("°², (°/km)²", "process variance of both states, per gate", 0),
    **_NOISE_VARIANCE,
    **_BACKSCATTER,
    "start_span": Parameter("°", "width of the uniform start of Φdp", 0),
    "kdp_start_span": Parameter("°/km", "width of the uniform start of Kdp", 0),
}

# For parameters that were stored before a model gained these: the middle of what fits find.
PHASE_DEFAULTS = {"melting_wander": 1.0, "ice_weight": 0.7, "usual_roughness": 0.0, "usual_roughness_power": 0.5}
GUIDED_DEFAULTS = PHASE_DEFAULTS | {
    "patch_weight": 0.7,
    "neighbour_z_weight": 0.0,
    "neighbour_delta_weight": 0.0,
    "hail_gain_sd": 0.3,
    "hail_wander": 1.5,
    "dip_wander": 0.3,
    "unrest_wander": 0.5,
}

# Parameters that earlier releases had. Stored files and programs may still name them, to no effect.
RETIRED: dict[str, Parameter] = {}
