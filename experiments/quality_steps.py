"""A switch for each step of quality control: ``with STEPS[name](): ...`` runs without that step."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import numpy as np

from bayeskdp.quality import instrument, melting, offset, ramp, smoothed, steps, survey, tracking, transmitters, weather

_NEVER = 1e6  # a threshold that nothing reaches


def _with(module: object, **values: Any) -> Callable[[], AbstractContextManager]:
    return functools.partial(mock.patch.multiple, module, **values)


STEPS: dict[str, Callable[[], AbstractContextManager]] = {
    "scale of RHOHV": _with(instrument, _FEWEST_STEADY=_NEVER),
    "gates that the clutter filter emptied": _with(survey, filtered_gates=lambda _, possible: np.zeros_like(possible)),
    "test signal": _with(transmitters, _SHARP_DB=_NEVER),
    "interference": _with(transmitters, _LEAST_SOURCE_DB=_NEVER),
    "wind farms": _with(weather, _SPECKLE_DB=_NEVER),
    "insects and birds": _with(weather, _LIVING_ZDR=_NEVER),
    "steps at a change of pulse": _with(steps, _LEAST_STEP=_NEVER),
    "junk in the first gates": _with(steps, _LEAST_JUNK=_NEVER),
    "ramp near the radar": _with(ramp, _RAMP_SEARCH_KM=0.0),
    "ramp of single rays": _with(tracking, _RAMP_KM=0.0),
    "offset by azimuth": _with(offset, _FEWEST_RAYS=_NEVER),
    "offset from other sweeps": _with(offset, _POOR_ERROR=_NEVER),
    "offset from the edge of weather": _with(offset, _LEAD_KM=0.0),
    "offset from outside cores": _with(offset, CORE_DBZ=_NEVER),
    "room for attenuation": _with(tracking, _MOST_ALPHA=0.0),
    "less room in mixed echo": _with(tracking, _MIXED_RHOHV=(-2.0, -1.0)),
    "slopes too steep": _with(tracking, _too_steep=lambda room, climb, linked: np.zeros_like(linked)),
    "excursions": _with(tracking, _MIXED_DBZ=_NEVER),
    "fringe of foreign echo": _with(tracking, _with_fringe=lambda foreign, blocks: foreign),
    "worth of cores": _with(tracking, _CORE_WORTH=0.0),
    "smoothed phase": _with(smoothed, _QUIETEST=0.0),
    "melting layer: noise in RHOHV": _with(melting, _noise_loss=lambda profile, loss, weakness: 0 * loss),
    "melting layer: rain or snow": _with(melting, _EVIDENCE_KM=_NEVER),
}
