"""The backscatter phase as two straight lines in Kdp."""

import jax
import jax.numpy as jnp
from jax import Array

from statespace.model import Gate

# δ = b Kdp + c at or below the break and above it (b in km, c in degrees, the break in degrees/km).
# Schneebeli et al. (2014), as Py-ART has them. The branches do not meet.
BACKSCATTER = {
    "S": {"kdp_break": 1.1, "b_low": 0.19, "c_low": 0.024, "b_high": 0.019, "c_high": 0.15},
    "C": {"kdp_break": 2.5, "b_low": 0.53, "c_low": 0.036, "b_high": 0.15, "c_high": 1.03},
    "X": {"kdp_break": 2.5, "b_low": 2.3688, "c_low": 0.054, "b_high": 0.2734, "c_high": 6.155},
}

_ROUNDING = 0.5  # degrees/km; about the error of a predicted Kdp, so the branch is in doubt over this width anyway


def backscatter_phase(gate: Gate, kdp: Array, expected_kdp: Array) -> Array:
    """δ = b Kdp + c, on the branch that ``kdp`` lies on.

    The Kalman engine cannot cross a step: for it ``expected_kdp`` picks the branch, and the switch is rounded off.
    """
    if not gate.relaxed:
        return jnp.where(kdp > gate.kdp_break, gate.b_high * kdp + gate.c_high, gate.b_low * kdp + gate.c_low)
    beyond = expected_kdp - gate.kdp_break
    share = 0.5 + 0.5 * beyond * jax.lax.rsqrt(beyond**2 + _ROUNDING**2)
    return (gate.b_low + share * (gate.b_high - gate.b_low)) * kdp + gate.c_low + share * (gate.c_high - gate.c_low)
