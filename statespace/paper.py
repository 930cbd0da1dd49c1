"""The model of Li, Cui, Zhang and Wu (2017), equations 13 and 14.

    [Φdp, Kdp](k + 1) = [[1, 2 Δr], [0, 1]] [Φdp, Kdp](k) + noise
    Ψ(k) = Φdp(k) + b Kdp(k) + c + noise

Covariates: ``gate_km`` (Δr) and ``start_error``, the standard error of the phase at which the ray starts.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from statespace.backscatter import BACKSCATTER, backscatter_phase
from statespace.model import Gate, Model, Quantities, State
from statespace.noise import Normal


def transition(gate: Gate, state: State, shocks: State) -> State:
    phidp, kdp = state
    return phidp + 2 * gate.gate_km * kdp + gate.phidp_step * shocks[0], kdp + gate.kdp_step * shocks[1]


def observe(gate: Gate, state: State) -> Normal:
    phidp, kdp = state
    return Normal(phidp + backscatter_phase(gate, kdp, kdp), gate.noise_variance)


def report(gate: Gate, state: State) -> Quantities:
    phidp, kdp = state
    return Quantities(phidp, kdp, backscatter_phase(gate, kdp, kdp))


def initial(gate: Gate, shocks: State) -> State:
    return jnp.hypot(gate.start_sd, gate.start_error) * shocks[0], gate.kdp_start_sd * shocks[1]


def _per_km(known: Gate) -> dict[str, Array]:
    return {
        "phidp_step": jnp.sqrt(known.phidp_variance * known.gate_km),
        "kdp_step": jnp.sqrt(known.kdp_variance * known.gate_km),
    }


PAPER = Model(
    states=("phidp", "kdp"), initial=initial, transition=transition, observe=observe, report=report, derive=_per_km
)
"""Variances per km. With equal branches of b and c it is linear and Gaussian."""


def _held_at_zero(gate: Gate, state: State) -> State:
    phidp, kdp = state
    return phidp, kdp if gate.relaxed else jnp.maximum(kdp, 0)


PAPER_NONNEGATIVE = dataclasses.replace(
    PAPER,
    initial=lambda gate, shocks: _held_at_zero(gate, initial(gate, shocks)),
    transition=lambda gate, state, shocks: _held_at_zero(gate, transition(gate, state, shocks)),
)
"""Kdp stops at zero; reflected, it would keep Φdp rising in drizzle. The Kalman engine runs it as `PAPER`."""


def _uniform_start(gate: Gate, shocks: State) -> State:
    # The offset is already removed, so the paper's 0 to 180 degrees is centred on zero.
    return gate.start_span * (ndtr(shocks[0]) - 0.5), gate.kdp_start_span * ndtr(shocks[1])


def _per_gate(known: Gate) -> dict[str, Array]:
    return dict.fromkeys(("phidp_step", "kdp_step"), jnp.sqrt(known.gate_variance))


PAPER_AS_PRINTED = dataclasses.replace(PAPER, initial=_uniform_start, derive=_per_gate)
"""One variance per gate for both states, and a uniform start. It takes `printed_settings`."""


def printed_settings(band: str = "X") -> dict[str, float]:
    """The paper's numbers (its section 3), with the b and c of ``band``. It gives no range for the first Kdp."""
    return {"gate_variance": 10.0, "noise_variance": 2.0, "start_span": 180.0, "kdp_start_span": 10.0} | BACKSCATTER[
        band
    ]
