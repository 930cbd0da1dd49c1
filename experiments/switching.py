"""Where do particles beat the Kalman engine? Rays are drawn from a model, and each engine must find their Kdp.

python -m experiments.switching [--rays 64]
"""

import argparse
import dataclasses
import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

import inference
import statespace as ss
from statespace.backscatter import BACKSCATTER

GATES, GATE_KM = 240, 0.25
PAPER = BACKSCATTER["X"] | {"phidp_variance": 0.02, "kdp_variance": 0.1, "noise_variance": 4.0}
PAPER |= {"start_sd": 1.0, "kdp_start_sd": 0.5}

# Hail adds a backscatter phase and noise, and lowers RHOHV. It fills a fifth of the gates, in cores of 3 km.
HAIL_PARAMS = {"kdp_variance": 0.1, "noise_variance": 4.0, "hail_delta": 8.0, "hail_km": 3.0, "rain_km": 12.0}


def switch(gate: ss.Gate) -> tuple:
    enter, leave = gate.gate_km / gate.rain_km, gate.gate_km / gate.hail_km
    return (1 - enter, enter), (leave, 1 - leave)


def transition(gate: ss.Gate, state: tuple, shocks: tuple) -> tuple:
    phidp, kdp = state[:2]
    return phidp + 2 * gate.gate_km * kdp, kdp + jnp.sqrt(gate.kdp_variance * gate.gate_km) * shocks[1]


HAIL = ss.Model(
    states=("phidp", "kdp"),
    discrete=(ss.Discrete(name="hail", start=lambda gate: (gate.rain_km, gate.hail_km), switch=switch),),
    initial=lambda gate, shocks: (shocks[0], 1 + 0.5 * shocks[1]),
    transition=transition,
    observe=lambda gate, x: ss.Normal(x[0] + gate.hail_delta * gate.hail, gate.noise_variance * (1 + 3 * gate.hail)),
    report=lambda gate, x: ss.Quantities(x[0], x[1], gate.hail_delta * gate.hail),
)
WITH_RHOHV = dataclasses.replace(
    HAIL, also_observe=lambda gate, x: {"rhohv": ss.Normal(0.98 - 0.02 * gate.hail, 0.015**2)}
)


def wander(gate: ss.Gate, state: tuple, shocks: tuple) -> tuple:
    memory = jnp.exp(-gate.gate_km / gate.delta_km)
    return *transition(gate, state, shocks), memory * state[2] + jnp.sqrt(1 - memory**2) * shocks[2]


# The Kalman engine's nearest model: δ is a Gaussian process, whose settings are fitted to the same rays.
GAUSSIAN = ss.Model(
    states=("phidp", "kdp", "delta"),
    initial=lambda gate, shocks: (shocks[0], 1 + 0.5 * shocks[1], shocks[2]),
    transition=wander,
    observe=lambda gate, x: ss.Normal(x[0] + gate.delta_mean + gate.delta_sd * x[2], gate.noise_variance),
    report=lambda gate, x: ss.Quantities(x[0], x[1], gate.delta_mean + gate.delta_sd * x[2]),
)
VAGUE = dict.fromkeys(("kdp_variance", "noise_variance", "delta_sd", "delta_km"), dist.LogNormal(0.0, 2.0))


def row(label: str, run: Callable[[], ss.Marginals], truth: ss.Quantities) -> None:
    jax.block_until_ready(run())
    start = time.process_time()
    found = jax.device_get(run())
    cells = [f"{1e6 * (time.process_time() - start) / truth.kdp.size:.1f}"]
    for estimate, true in ((found.phidp, truth.phidp), (found.kdp, truth.kdp)):
        holds = np.mean((estimate.lower <= true) & (true <= estimate.upper))
        cells = [f"{np.sqrt(np.mean((estimate.mean - true) ** 2)):.3f}", f"{holds:.0%}", *cells]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def particles(model: ss.Model, params: dict, rays: ss.Rays, **settings: int) -> Callable[[], ss.Marginals]:
    return lambda: ss.particle_smoother(model, params, rays, jax.random.key(1), ss.ParticleSettings(**settings))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rays", type=int, default=64)
    blank = jnp.zeros((GATES, parser.parse_args().rays))
    like = ss.Rays(blank, {"gate_km": GATE_KM, "start_error": 0.0, "rhohv": blank})
    print("| rays | engine | Kdp RMSE, °/km | holds | Φdp RMSE, ° | holds | µs a gate |\n|---|---|--:|--:|--:|--:|--:|")

    rays, truth = ss.simulate(ss.PAPER_NONNEGATIVE, PAPER, like, jax.random.key(0))
    row("paper | Kalman", functools.partial(ss.kalman_marginals, ss.PAPER_NONNEGATIVE, PAPER, rays), truth)
    row("paper | 1,000 blind particles", particles(ss.PAPER_NONNEGATIVE, PAPER, rays, count=1000, steered=False), truth)

    rays, truth = ss.simulate(WITH_RHOHV, HAIL_PARAMS, like, jax.random.key(0))
    fitted = inference.fit_laplace(GAUSSIAN, VAGUE | {"delta_mean": dist.Normal(0.0, 5.0)}, rays).params()
    row("hail | Kalman, with δ Gaussian", functools.partial(ss.kalman_marginals, GAUSSIAN, fitted, rays), truth)
    row("hail | 32 switching particles", particles(HAIL, HAIL_PARAMS, rays, count=32), truth)
    row("hail | the same, also observing RHOHV", particles(WITH_RHOHV, HAIL_PARAMS, rays, count=32), truth)


if __name__ == "__main__":
    main()
