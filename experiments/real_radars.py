"""Checks that need no truth, on the first sweep of five real radars.

    python -m experiments.real_radars [RADAR...]

Blocks of 2 km of phase are hidden before anything else is done, the fit included, and then predicted.
"""

import argparse

import jax
import numpy as np
import xarray as xr

import bayeskdp
import statespace
from bayeskdp.core.chunks import KALMAN_RAYS, chunks, echo_ends
from bayeskdp.core.sweep import Sweep
from bayeskdp.io.cache import use_compilation_cache
from bayeskdp.models.choice import find_model
from bayeskdp.models.observing import observe
from bayeskdp.quality.blocks import to_gates
from bayeskdp.quality.control import CleanPhase
from experiments.data import RADARS, files_of, first_sweep
from statespace.model import as_float32

HIDDEN_KM, HIDDEN_SHARE = 2.0, 0.1
RAIN_DBZ = 35.0


def prepared(scan: xr.DataTree, model: str = "guided") -> tuple[Sweep, CleanPhase]:
    first = first_sweep(scan, model)
    return first.sweep, first.clean


def changed(scan: xr.DataTree, name: str, values: np.ndarray) -> xr.DataTree:
    copy = scan.copy()
    copy["sweep_0"][name] = scan["sweep_0"][name].copy(data=values)
    return copy


def held_out(scan: xr.DataTree, model: str) -> tuple[float, float]:
    """The share of hidden gates inside the 90% predictive interval, and their mean log density."""
    sweep, whole = prepared(scan, model)
    (rays, gates), size = sweep.phase.shape, round(HIDDEN_KM / sweep.gate_km)
    picked = np.random.default_rng(0).random((rays, gates // size + 1)) < HIDDEN_SHARE
    picked[:, 1:] &= ~picked[:, :-1]  # two blocks in a row would make one of 4 km
    hidden = to_gates(picked, size, gates)
    censored = changed(scan, sweep.detected["phase_field"], np.where(hidden, np.nan, sweep.phase))
    values = as_float32(bayeskdp.fit(censored, model=model, route="quick").params.values)
    observations = observe(first_sweep(censored, model), find_model(model))
    clean = observations.prepared.clean
    answers = np.where(hidden & clean.echo, whole.phase + whole.offset - clean.offset, np.nan)
    ranks, densities = [], []
    for chunk in chunks(echo_ends(clean.echo), KALMAN_RAYS, gates):
        law = statespace.kalman_predictive(
            find_model(model).declaration, values, observations.rays(chunk, KALMAN_RAYS), smooth=True
        )
        answer = chunk.cut(answers, KALMAN_RAYS, np.nan).T
        rank, density = jax.device_get((law.cdf(answer), law.log_prob(answer)))
        ranks.append(rank[np.isfinite(answer)])
        densities.append(density[np.isfinite(answer)])
    return float(np.mean(np.abs(np.concatenate(ranks) - 0.5) < 0.45)), float(np.concatenate(densities).mean())


def consistency(scan: xr.DataTree) -> tuple[float, float, float, float]:
    """Twice the integral of Kdp over the measured rise; negative Kdp in rain; the change that 5 dB of Z makes."""
    sweep, clean = prepared(scan)
    params = bayeskdp.fit(scan, route="quick").params
    kdp = bayeskdp.estimate(scan, params)["sweep_0"]["KDP_EST"].values

    count = round(HIDDEN_KM / sweep.gate_km)
    used = [np.flatnonzero(ray) for ray in clean.used]
    ends = [(ray, at[:count], at[-count:]) for ray, at in enumerate(used) if at.size > 4 * count]
    rise = np.array([np.median(clean.phase[ray, far]) - np.median(clean.phase[ray, near]) for ray, near, far in ends])
    integral = np.array(
        [2 * sweep.gate_km * np.nansum(kdp[ray, near[count // 2] : far[count // 2]]) for ray, near, far in ends]
    )
    steep = rise >= np.quantile(rise, 0.8)

    rain = (sweep.reflectivity > RAIN_DBZ) & np.isfinite(kdp)
    biased = changed(scan, sweep.detected["reflectivity_field"], sweep.reflectivity + 5)
    changes = [
        np.sqrt(np.nanmean((other - kdp)[rain] ** 2) / np.mean(kdp[rain] ** 2))
        for other in (bayeskdp.estimate(biased, given)["sweep_0"]["KDP_EST"].values for given in (params, None))
    ]
    return integral[steep].sum() / rise[steep].sum(), np.mean(kdp[rain] < 0), *changes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("radars", nargs="*", metavar="RADAR", help=", ".join(RADARS))
    radars = parser.parse_args().radars or list(RADARS)
    use_compilation_cache()
    columns = ["radar", "interval holds: guided", "phase", "log density: guided", "phase", "2∫Kdp / rise"]
    columns += ["negative above 35 dBZ", "change with Z + 5 dB", "the same, refitted"]
    print(f"| {' | '.join(columns)} |\n|---{'|--:' * 8}|")
    for radar in radars:
        scan = bayeskdp.open_radar(files_of(radar), sweep=0)
        (guided_share, guided_density), (phase_share, phase_density) = (held_out(scan, m) for m in ("guided", "phase"))
        ratio, negative, given, refitted = consistency(scan)
        print(
            f"| {radar} | {guided_share:.1%} | {phase_share:.1%} | {guided_density:.3f} | {phase_density:.3f} "
            f"| {ratio:.2f} | {negative:.1%} | {given:.1%} | {refitted:.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
