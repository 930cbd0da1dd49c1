"""The one table of the fields that `estimate` adds: what each is called, when it is written, and its value."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.settings import Settings
from bayeskdp.io.export import FLAG
from bayeskdp.products.derived import Derived
from bayeskdp.products.misfit import FLAGGED_FROM
from bayeskdp.quality.contents import Hydrometeor
from bayeskdp.quality.control import FLAG_TYPE, Flag
from bayeskdp.rain.attenuation import Loss
from bayeskdp.rain.rate import Rate

MISFIT = "KDP_MISFIT"


class Output(NamedTuple):
    """One field. Its value comes from ``derive``, or else from the engine."""

    name: str
    long_name: str
    units: str | None
    wanted: Callable[[Settings, Collection[str]], bool]  # given the settings and the roles of the sweep's moments
    derive: Callable[[Derived], NDArray] | None = None
    standard_name: str | None = None
    error_of: str | None = None  # the estimate whose uncertainty it gives
    dtype: type = np.float32
    attrs: Mapping[str, Any] = {}


def _always(settings: Settings, roles: Collection[str]) -> bool:
    return True


def _with_posterior(settings: Settings, roles: Collection[str]) -> bool:
    return settings.has_posterior


def _with_particles(settings: Settings, roles: Collection[str]) -> bool:
    return settings.method == "particle"


def _with_attenuation(*needed: str) -> Callable[[Settings, Collection[str]], bool]:
    return lambda settings, roles: bool(settings.attenuation) and {"reflectivity", *needed} <= set(roles)


def _with_errors(estimate: Output, *, sd: bool = False) -> Iterator[Output]:
    """An estimate, then its interval and standard deviation."""
    yield estimate
    texts = {"sd": "posterior standard deviation"} if sd else {}
    texts |= {edge: f"{edge} edge of the central {{level}} interval" for edge in ("lower", "upper")}
    for kind, text in texts.items():
        yield estimate._replace(
            name=f"{estimate.name.removesuffix('_EST')}_{kind.upper()}",
            long_name=f"{text} of {estimate.name}",
            wanted=lambda settings, roles: settings.has_posterior and estimate.wanted(settings, roles),
            standard_name=f"{estimate.standard_name} standard_error" if kind == "sd" else None,
            error_of=estimate.name,
        )


def _with_edges(estimate: Output, source: Callable[[Derived], Loss | Rate]) -> Iterator[Output]:
    """The same for a quantity of the whole sweep, whose ``source`` is the estimate and the two edges."""
    for number, output in enumerate(_with_errors(estimate)):
        yield output._replace(derive=lambda derived, number=number: source(derived)[number])  # type: ignore[arg-type, misc]


def _flags(derived: Derived) -> NDArray:
    blanks = derived.blank * FLAG_TYPE(Flag.NO_ESTIMATE) | derived.unmeasured * FLAG_TYPE(Flag.NOT_MEASURED)
    misfits = (derived.fields.get(MISFIT, 1) > FLAGGED_FROM) * FLAG_TYPE(Flag.MISFIT)
    return derived.prepared.clean.flags | blanks | misfits


OUTPUTS = (
    *_with_errors(
        Output(
            "KDP_EST",
            "specific differential phase",
            "degrees/km",
            _always,
            standard_name="radar_specific_differential_phase_hv",
        ),
        sd=True,
    ),
    *_with_errors(
        Output(
            "PHIDP_EST",
            "propagation differential phase, unfolded, without the system offset",
            "degrees",
            _always,
            standard_name="radar_differential_phase_hv",
        ),
        sd=True,
    ),
    Output("DELTA_EST", "backscatter differential phase", "degrees", _with_posterior),
    Output(MISFIT, "factor by which misfit has widened the errors of Kdp and differential phase", "1", _with_posterior),
    Output("PARTICLE_ESS", "effective sample size of the particles", "1", _with_particles),
    *_with_edges(
        Output(
            "RATE_EST", "rain rate", "mm/h", lambda settings, roles: settings.rain_rate, standard_name="rainfall_rate"
        ),
        lambda derived: derived.rate,
    ),
    Output(
        "AH", "specific attenuation, one-way", "dB/km", _with_attenuation(), derive=lambda x: x.specific_attenuation
    ),
    *_with_edges(Output("PIA", "path-integrated attenuation, two-way", "dB", _with_attenuation()), lambda x: x.pia),
    Output(
        "DBZH_CORR",
        "reflectivity corrected for attenuation",
        "dBZ",
        _with_attenuation(),
        derive=lambda derived: derived.dbz,
        standard_name="radar_equivalent_reflectivity_factor_h",
    ),
    *_with_edges(
        Output(
            "ZDR_CORR",
            "differential reflectivity corrected for attenuation",
            "dB",
            _with_attenuation("zdr"),
            standard_name="radar_differential_reflectivity_hv",
        ),
        lambda derived: derived.zdr,
    ),
    Output(
        "HYDROMETEOR",
        "what the beam most likely holds",
        None,
        _always,
        derive=lambda derived: derived.hydrometeor,
        dtype=np.uint8,
        attrs={
            "flag_values": np.array([0, *Hydrometeor], np.uint8),
            "flag_meanings": " ".join(["no_estimate", *(kind.name.lower() for kind in Hydrometeor)]),
        },
    ),
    Output(
        FLAG,
        "why the phase of a gate was not used, or the gate has no estimate",
        None,
        _always,
        derive=_flags,
        dtype=FLAG_TYPE,
        attrs={
            "flag_masks": np.array(list(Flag), FLAG_TYPE),
            "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
        },
    ),
)
BY_NAME = {output.name: output for output in OUTPUTS}


def wanted_fields(settings: Settings, roles: Collection[str]) -> tuple[str, ...]:
    return tuple(output.name for output in OUTPUTS if output.wanted(settings, roles))


def attributes(name: str, written: Collection[str], level: float) -> dict[str, Any]:
    """A field's CF attributes, given all the fields that are written with it."""
    output = BY_NAME[name]
    found = {"long_name": output.long_name.format(level=f"{100 * level:g}%"), **output.attrs}
    found |= {key: text for key in ("units", "standard_name") if (text := getattr(output, key))}
    if "{level}" in output.long_name:
        found["level"] = float(level)
    if name != FLAG and not output.error_of:
        found["ancillary_variables"] = " ".join([*(x for x in written if BY_NAME[x].error_of == name), FLAG])
    return found
