"""The models that give Kdp a shape to follow, and leave the amount to the phase.

    Kdp = g · positive(gain + texture + drift) + ice
    Φdp(k + 1) = Φdp(k) + 2 Δr Kdp(k)
    Ψ = Φdp + δ + noise,    δ = b Kdp + c + the part that Zdr and melting predict + wander

The shape g comes from Z, Zdr and the neighbouring rays in `GUIDED`, and from the phase alone in `PHASE`. Gain,
texture, ice, wander and the correlated part of the noise are Ornstein-Uhlenbeck processes of unit variance in
range. The drift is the slow error of g; it shares the state of ice, which rain does not use.
`statespace.shaped_terms` sizes them all, from the covariates that docs/model.md defines.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from statespace.backscatter import backscatter_phase
from statespace.model import Gate, Model, Quantities, State
from statespace.noise import Contaminated
from statespace.shaped_terms import PROCESSES, from_phase, from_reflectivity

_BEND = 0.4  # of the shape; sharper and the Kalman engine loses its grip on a gain near zero


def _positive(x: Array) -> Array:
    """1 + x, bent away from zero. An exponential would serve too, but its linearisation overshoots in a big cell."""
    return 0.5 * (1 + x + jnp.sqrt((1 + x) ** 2 + _BEND**2))


def report(gate: Gate, state: State) -> Quantities:
    near_edge, gain, texture, ice, wander, _ = state
    frozen = getattr(gate, "ice_mean", 0.0) + gate.ice_sd * ice
    drift = getattr(gate, "drift_sd", 0.0) * ice
    kdp = gate.shape * _positive(gate.gain_sd * gain + gate.texture_sd * texture + drift) + frozen
    delta = backscatter_phase(gate, kdp, gate.shape) + gate.zdr_delta + gate.wander_sd * wander
    return Quantities(near_edge + gate.gate_km * kdp, kdp, delta)


def transition(gate: Gate, state: State, shocks: State) -> State:
    phidp = state[0] + 2 * gate.gate_km * report(gate, state).kdp + gate.unseen_sd * shocks[0]
    processes = zip(PROCESSES, state[1:], shocks[1:], strict=True)
    return phidp, *(getattr(gate, f"{n}_memory") * x + getattr(gate, f"{n}_renewal") * e for n, x, e in processes)


def observe(gate: Gate, state: State) -> Contaminated:
    phidp, _, delta = report(gate, state)
    expected = phidp + delta + gate.correlated_sd * state[-1]
    return Contaminated(expected, gate.white_variance, gate.outlier_variance, gate.outlier_share)


def initial(gate: Gate, shocks: State) -> State:
    return jnp.hypot(gate.start_sd, gate.start_error) * shocks[0], *shocks[1:]


GUIDED = Model(
    states=("phidp", *PROCESSES),
    initial=initial,
    transition=transition,
    observe=observe,
    report=report,
    derive=from_reflectivity,
)
PHASE = dataclasses.replace(GUIDED, derive=from_phase)
