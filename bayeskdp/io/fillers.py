"""Values that a converter stored in place of no data, found from how they lie: in long, perfectly flat runs."""

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field

_SAMPLE_RAYS = 32
_RUN_GATES = 16  # noise never repeats a value so often, even on a one-byte scale
_LEAST_SHARE = 0.004  # of the gates, in such runs
_MOSTLY = 0.3  # share of a filler's gates that begin such a run; a value that is also measured has far fewer
_SATURATED = {"zdr": 5.0, "rhohv": 0.9}  # insects and pure rain hold a scale at its top, above these
_ABSENT = 0.9  # share of a phase filler's gates that have no other moment


def _filler(values: Field) -> float | None:
    rays = values[:: max(len(values) // _SAMPLE_RAYS, 1)]
    same = rays[:, 1:] == rays[:, :-1]
    for shift in (1, 2, 4, _RUN_GATES // 2):
        same = same[:, shift:] & same[:, :-shift]
    if np.count_nonzero(same) <= _LEAST_SHARE * rays.size:
        return None
    found, counts = np.unique(rays[:, : same.shape[1]][same], return_counts=True)
    value = found[counts.argmax()]
    return float(value) if counts.max() > _MOSTLY * np.count_nonzero(rays == value) else None


def without_fillers(moments: dict[str, Field]) -> tuple[dict[str, Field], dict[str, float]]:
    """The moments with NaN for each one's filler, and those values by role."""
    result, found = dict(moments), {}
    for role in sorted(moments, key="phase".__eq__):  # the phase is judged last, by what is left of the others
        values = moments[role]
        if (value := _filler(values)) is None or _SATURATED.get(role, np.inf) < value != np.nanmin(values):
            continue
        where: NDArray[np.bool_] = values == np.float32(value)
        if role == "phase":
            # A smoothed or simulated phase can be flat in real echo, so there a filler needs a second witness.
            witness = result.get("reflectivity", result.get("rhohv"))
            if witness is None or np.isnan(witness[where]).mean() < _ABSENT or np.isnan(witness).all():
                if not np.nanmin(values) < value == np.nanmax(values) or value % 90:
                    continue
            else:
                where &= np.isnan(witness)
        elif np.nanmin(values) < value < np.nanmax(values):
            where[:, 1:-1] &= where[:, 2:] | where[:, :-2]  # a lone gate may have measured this very value
        result[role], found[role] = np.where(where, np.float32(np.nan), values), value
    return result, found
