"""The unknowns and the error terms of the sweep's model, each with a switch, for `experiments/ablation.py`.

Each value of `TERMS` is a context manager, inside which that term is off. It may be entered more than once.
"""

from typing import Any
from unittest import mock

from bayeskdp.rain import attenuation, blockage, fit, forward, rate, unseen, water

_NO_SPREAD = 1e-5  # of a prior, which then holds its unknown at its mean


def _setting(module: Any, name: str, value: object) -> Any:
    return mock.patch.object(module, name, value)


TERMS = {
    **{
        f"unknown {name}": _setting(fit, "PRIOR_SD", fit.PRIOR_SD._replace(**{name: _NO_SPREAD}))
        for name in forward.Unknowns._fields
    },
    "blockage": _setting(blockage, "_STRAY_RAYS", 1e6),
    "blockage from a range": _setting(blockage, "_FAR_SHARE", 1e-20),
    "radome": _setting(fit, "_radome", lambda model, trial: model.radome),
    "corrected moments": _setting(fit, "_find_corrected", lambda model: forward.Corrected()),
    "misfit factor": _setting(fit, "misfit_of", lambda weather, sd: 1.0),
    "loss in hail": _setting(forward, "_MOST_HAIL_DB", 0.0),
    "loss in melting snow": _setting(forward, "_MELTING_COST", 1.0),
    "Zdr in hail": _setting(forward, "_HAIL_ZDR_SD", 0.0),
    "error: phase that Z does not allow": _setting(forward, "_RAIN_ALLOWANCE", 1e6),
    "loss of each ray": _setting(water, "_RAY_SD", 0.0),
    "loss in gaps": _setting(unseen, "_GAP_ALLOWANCE", 0.0),
    "PIA error: steps across gaps": _setting(unseen, "_LEAP_SD", 0.0),
    "PIA error: table": _setting(attenuation, "_TABLE_SD", 0.0),
    "PIA error: melting snow": _setting(attenuation, "_MELTING_SD", 0.0),
    "rate error: table": _setting(rate, "_TABLE_SD", 0.0),
    "rate error: spectrum": _setting(rate, "_SPECTRUM_SD", 0.0),
    "rate error: gate": _setting(rate, "_GATE_SD", 0.0),
}
