"""Speed and memory, as ratios to peers in the same run.

    python -m experiments.speed [estimate particles kalman process scaling memory]

Rivals take turns, and each figure is the median of its turns, after a first call that compiles.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np
import xarray as xr

import bayeskdp
import statespace
from bayeskdp.io.cache import use_compilation_cache
from experiments import speed_peers as peers
from experiments.data import files_of, first_sweep
from experiments.peers import pyart_radar
from experiments.speed_peers import Run
from statespace.shocks import normals, seeds_for

PARTICLES, PARTICLE_RAYS, GATES = 1000, 32, 200
Row = tuple[str, str, str, str]  # measure, ours, the other, ratio


def seconds(*runs: Run, turns: int = 5) -> list[float]:
    def timed(run: Run) -> float:
        started = time.perf_counter()
        run()
        return time.perf_counter() - started

    return list(np.median([[timed(run) for run in runs] for _ in range(turns + 1)][1:], axis=0))


@cache
def fitted(radar: str) -> tuple[xr.DataTree, bayeskdp.RadarParams]:
    scan = bayeskdp.open_radar(files_of(radar), sweep=0)
    return scan, bayeskdp.fit(scan, route="quick").params


def paper_rays(gates: int, rays: int, params: dict[str, float]) -> statespace.Rays:
    like = statespace.Rays(np.zeros((gates, rays), np.float32), {"gate_km": peers.GATE_KM, "start_error": 0.0})
    return statespace.simulate(statespace.PAPER, params, like, jax.random.key(0))[0]


def on_all_cores(builder: object, phase: np.ndarray, *arguments: object) -> Run:
    """Half the rays on each of two threads, as `estimate` shares them out."""
    halves = [builder(half, *arguments) for half in np.split(phase, 2, axis=1)]

    def run() -> list:
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(lambda half: half(), halves))

    return run


def our_filter(phase: np.ndarray, count: int) -> Run:
    rays = statespace.Rays(jax.numpy.asarray(phase), {"gate_km": peers.GATE_KM, "start_error": 0.0})
    settings = statespace.ParticleSettings(count=count, threshold=1.0)

    @jax.jit
    def run(rays: statespace.Rays, key: jax.Array) -> tuple:
        marginals, info = statespace.bootstrap_filter(statespace.PAPER, peers.PARAMS, rays, key, settings)
        return marginals.phidp.mean, marginals.kdp.mean, info.log_likelihood

    return lambda: jax.block_until_ready(run(rays, jax.random.key(0)))


def random_numbers(phase: np.ndarray, count: int) -> Run:
    """The two normal numbers of each particle and step, from our filter's generator."""
    seeds, start = seeds_for(jax.random.key(0), len(phase) - 1, 2), jax.numpy.zeros((count, phase.shape[1]))

    @jax.jit
    def run(seeds: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda total, pair: (total + sum(normals(pair, total)), None), start, seeds)[0]

    return lambda: run(seeds).block_until_ready()


def estimate() -> Iterator[Row]:
    import pyart
    from radarx.retrieve import estimate_kdp

    scan, params = fitted("BoXPol")
    dataset = scan["sweep_0"].to_dataset()
    ours, radarx = seconds(lambda: bayeskdp.estimate(scan, params), lambda: estimate_kdp(dataset), turns=25)
    yield (
        "warm `estimate` against radarx",
        f"{ours * 1e3:.0f} ms",
        f"{radarx * 1e3:.0f} ms",
        f"{ours / radarx:.2f}× its time",
    )

    prepared = first_sweep(scan)
    sweep, clean = prepared.sweep, prepared.clean
    some = clean.phase[22::45]
    started = time.perf_counter()
    pyart.retrieve.kdp_schneebeli(pyart_radar(some, sweep), band="X", parallel=True)
    whole = (time.perf_counter() - started) * len(clean.phase) / len(some)
    yield (
        "the same against Py-ART `kdp_schneebeli` (8 rays, scaled)",
        f"{ours * 1e3:.0f} ms",
        f"{whole:.0f} s",
        f"{whole / ours:.0f}× faster",
    )


def particles() -> Iterator[Row]:
    phase = np.asarray(paper_rays(GATES, PARTICLE_RAYS, peers.PARAMS).phase)
    builders = {"ours": our_filter, "plain `vmap(scan)`": peers.plain_filter, "its random numbers": random_numbers}
    builders |= {"cuthbert": peers.cuthbert_filter, "particles": peers.particles_filter}
    costs = {}
    for name, builder in builders.items():
        try:
            ways = seconds(builder(phase, PARTICLES), on_all_cores(builder, phase, PARTICLES), turns=3)
            costs[name] = min(ways) / phase.size / PARTICLES * 1e9
        except ImportError:
            yield f"bootstrap filter against {name}", "", "not installed", ""
    ours = costs.pop("ours")
    for name, cost in costs.items():
        ratio = f"{ours / cost:.1f}× their cost" if name == "its random numbers" else f"{cost / ours:.1f}× faster"
        yield f"bootstrap filter, a particle-step, against {name}", f"{ours:.1f} ns", f"{cost:.1f} ns", ratio


def kalman() -> Iterator[Row]:
    rays = paper_rays(1000, 360, peers.LINEAR)
    smooth = jax.jit(
        lambda rays: [x[:2] for x in statespace.kalman_marginals(statespace.PAPER, peers.LINEAR, rays)[:2]]
    )
    phase = np.asarray(rays.phase)
    runs = (peers.dynamax_smoother(phase), on_all_cores(peers.dynamax_smoother, phase))
    np.testing.assert_allclose(runs[0]()[0][..., 1].T, smooth(rays)[1][0], atol=0.02)
    ours, *dynamax = seconds(lambda: jax.block_until_ready(smooth(rays)), *runs, turns=3)
    yield (
        "Kalman smoother against dynamax",
        f"{ours * 1e3:.0f} ms",
        f"{min(dynamax) * 1e3:.0f} ms",
        f"{ours / min(dynamax):.3f}× its time",
    )


def command(radar: str, folder: str, *options: str, params: bool = True) -> list[str]:
    fitted(radar)[1].save(Path(folder) / "radar.json")
    output = ["-o", f"{folder}/ours.nc", *["--params", f"{folder}/radar.json"] * params]
    return [sys.executable, "-m", "bayeskdp", "estimate", *map(str, files_of(radar)), *output, *options]


def process() -> Iterator[Row]:
    # Without stored bytecode, either side would be timed compiling its imports.
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("PYTHONDONT", "JAX_"))}
    with tempfile.TemporaryDirectory() as folder:

        def run(words: list[str], cache: str | None = folder) -> Run:
            def once() -> None:
                home = {"XDG_CACHE_HOME": cache or tempfile.mkdtemp(dir=folder)}
                subprocess.run(words, check=True, capture_output=True, env=environment | home)

            return once

        script = [sys.executable, "-c", peers.RADARX_SCRIPT, str(files_of("BoXPol")[0]), f"{folder}/theirs.nc"]
        runs = {
            "with no parameters and an empty cache": run(command("BoXPol", folder, params=False), None),
            "again": run(command("BoXPol", folder, params=False)),
            "with `--params`": run(command("BoXPol", folder)),
            "with `--params --rain-rate`": run(command("BoXPol", folder, "--rain-rate")),
        }
        theirs, *ours = seconds(run(script), *runs.values(), turns=3)
    for name, taken in zip(runs, ours, strict=True):
        yield f"the command {name}", f"{taken:.1f} s", f"{theirs:.1f} s", f"{taken / theirs:.1f}× its time"


def scaling() -> Iterator[Row]:
    scan, params = fitted("BoXPol")
    sweep = scan["sweep_0"].to_dataset()[["PHIDP", "DBZH", "ZDR", "RHOHV"]]
    rain = sweep.isel(range=slice(400))
    longer = rain.isel(range=np.tile(np.r_[:400, 399:-1:-1], 5)).assign_coords(range=50.0 + 100 * np.arange(4000))
    few = rain.isel(azimuth=slice(90, 122))
    pairs = {
        "rays": ((sweep, {}), (sweep.isel(azimuth=np.tile(np.arange(360), 10)), {})),
        "gates": ((rain, {}), (longer, {})),
        "sweeps": tuple((xr.DataTree.from_dict({f"sweep_{n}": rain for n in range(count)}), {}) for count in (1, 10)),
        "scans": tuple((rain.expand_dims(volume_time=np.arange(count).astype("M8[m]")), {}) for count in (1, 10)),
        "particles": tuple((few, {"method": "particle", "particles": count}) for count in (100, 1000)),
    }
    for name, pair in pairs.items():
        small, large = seconds(
            *(lambda case=case: bayeskdp.estimate(case[0], params, **case[1]).load() for case in pair)
        )
        yield (
            f"`estimate` with ten times the {name}",
            f"{large * 1e3:.0f} ms",
            f"{small * 1e3:.0f} ms",
            f"{large / small:.1f}× the time",
        )


def memory() -> Iterator[Row]:
    # A fresh parent, since a child's peak starts from that of the process that forked it.
    measure = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
    measure += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    for method in ("kalman", "particle"):
        with tempfile.TemporaryDirectory() as folder:
            words = [sys.executable, "-c", measure, *command("NEXRAD", folder, "--method", method)]
            started = time.perf_counter()
            peak = int(subprocess.run(words, check=True, capture_output=True).stdout) * 1024 / 1e9
        yield (
            f"peak memory on the NEXRAD volume, {method}",
            f"{peak:.2f} GB",
            "",
            f"in {time.perf_counter() - started:.0f} s",
        )


GROUPS = {group.__name__: group for group in (estimate, particles, kalman, process, scaling, memory)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    groups = parser.parse_args().groups or list(GROUPS)
    warnings.simplefilter("ignore")
    use_compilation_cache()
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "radarx", "arm_pyart", "cuthbert", "dynamax"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {versions}\n")
    print("| measure | ours | the other | ratio |\n|---|--:|--:|--:|")
    for group in groups:
        for row in GROUPS[group]():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
