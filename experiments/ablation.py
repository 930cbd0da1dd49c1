"""What each part of the method buys: it is switched off, and everything is estimated again with the same parameters.

    python -m experiments.ablation [WORD...] [--volumes N] [--defects N]

Each row gives the change that switching one part off makes, so a large number marks a part that earns its place: in
the interval scores on simulated volumes, in the error of Kdp on real rain with added noise, in the share of random
defects that pass, and in CPU time. With words, only the parts whose name holds one of them are tried.
"""

import argparse
import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple
from unittest import mock

import numpy as np

import bayeskdp
from bayeskdp.covariates import guide
from bayeskdp.covariates.observations import Observations
from bayeskdp.products import misfit
from bayeskdp.simulation.settings import random_volume_settings
from bayeskdp.simulation.volume import simulate_volume
from bayeskdp.solve import retrieval
from experiments import added_noise, defects, volumes
from experiments.data import DATA
from experiments.quality_steps import STEPS
from experiments.rain_terms import TERMS

OFF = 1e-6  # most parameters must be positive
PARAMETERS = (
    *("gain_sd", "ice_floor", "b_low b_high", "c_low c_high", "delta_per_zdr", "neighbour_delta_weight"),
    *("kdp_wander", "zdr_wander", "dip_wander", "unrest_wander", "melting_wander", "rhohv_power", "noise_floor"),
    *("weak_noise", "noise_correlated", "outlier_share", "usual_roughness", "leap_scale", "start_sd"),
)
COVARIATES = ("zdr_slope", "guide_error", "z_error", "hail_share", "melting ice", "maybe_ice", "ice_kdp")
COVARIATES += ("mixed_delta", "unguided")
TIES = ("z", "zdr", "hail_z", "hail_zdr", "hail_rhohv", "dry_hail", "melting", "ice", "ice_zdr", "cold_z")
ROWS = {"Kdp": "Kdp, °/km", "in hail": "Kdp in hail", "in ice": "Kdp in ice", "Φdp": "Φdp, °", "PIA": "PIA, dB"}
ROWS |= {"rate": "rain rate, mm/h"}
RADARS = ("BoXPol", "ARMOR", "KFWS")


class Part(NamedTuple):
    name: str
    switch: Callable[[], AbstractContextManager] = nullcontext
    zeros: tuple[str, ...] = ()

    def adjust(self, params: bayeskdp.RadarParams) -> bayeskdp.RadarParams:
        changes = {name: OFF * (name != "usual_roughness") for name in self.zeros if name in params.values}
        return dataclasses.replace(params, values={**params.values, **changes})


def without_covariates(names: list[str]) -> AbstractContextManager:
    observe = retrieval.observe

    def emptied(*arguments: object) -> Observations:
        found = observe(*arguments)
        for group in (found.whole.blocks, found.whole.scalars):
            group.update({name: 0 * group[name] for name in names if name in group})
        return found

    return mock.patch.object(retrieval, "observe", emptied)


def without_tie(name: str) -> AbstractContextManager:
    terms_of = guide.terms_of

    def fewer(*arguments: object) -> tuple[dict, dict]:
        factors, deltas = terms_of(*arguments)
        return factors | {name: factors[name]._replace(mean=0.0, sd=OFF)}, deltas

    return mock.patch.object(guide, "terms_of", fewer)


def parts() -> Iterator[Part]:
    for names in PARAMETERS:
        yield Part(f"parameter {names}", zeros=tuple(names.split()))
    for names in COVARIATES:
        yield Part(f"covariate {names}", functools.partial(without_covariates, names.split()))
    for name in TIES:
        yield Part(f"tie {name}", functools.partial(without_tie, name))
    for number, (across, km, _) in enumerate(guide._GAINS):
        gains = [(across, km, 1 / OFF) if at == number else x for at, x in enumerate(guide._GAINS)]
        yield Part(f"gain over {km:g} km", functools.partial(mock.patch.object, guide, "_GAINS", gains))
    yield Part("misfit factor", functools.partial(mock.patch.object, misfit, "_WIDEST", 1.0))
    yield from (Part(f"sweep: {name}", lambda switch=switch: switch) for name, switch in TERMS.items())
    yield from (Part(f"quality: {name}", switch) for name, switch in STEPS.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--volumes", type=int, default=6)
    parser.add_argument("--defects", type=int, default=1, help="cases of each kind")
    options = parser.parse_args()
    bayeskdp.use_compilation_cache()
    warnings.simplefilter("ignore")

    scenes = [simulate_volume(random_volume_settings(5000 + number)) for number in range(options.volumes)]
    scenes = [(scan, truth, bayeskdp.fit(scan, route="quick").params) for scan, truth in scenes]
    real = [added_noise.noisier(radar) for radar in RADARS] if (DATA / "real").is_dir() else []
    real = [(trial, bayeskdp.fit(trial.sweep, band=trial.band, route="quick").params) for trial in real]

    def measure(part: Part) -> tuple[np.ndarray, float]:
        with part.switch():
            started = time.process_time()
            results = [bayeskdp.estimate(scan, part.adjust(params), rain_rate=True) for scan, _, params in scenes]
            seconds = time.process_time() - started
            errors = [
                trial.error_of(bayeskdp.estimate(trial.sweep, part.adjust(params), attenuation=None))
                for trial, params in real
            ]
            passed = defects.share_passed(options.defects, adjust=part.adjust)
        rows = volumes.by_row(volumes.score(x, truth) for x, (_, truth, _) in zip(results, scenes, strict=True))
        scores = [volumes.geometric_mean(rows[label][2]) if label in rows else np.nan for label in ROWS.values()]
        return np.array([*scores, volumes.geometric_mean(errors or [np.nan]), seconds]), passed

    measure(Part("compiling"))
    whole, whole_passed = measure(Part("nothing"))
    print(f"| without | {' | '.join(ROWS)} | real rain | time | defects passed |\n|---{'|--:' * (len(ROWS) + 3)}|")
    print(f"| nothing |{' |' * (len(ROWS) + 2)} {whole_passed:.0%} |")
    for part in parts():
        if not options.words or any(word in part.name for word in options.words):
            figures, passed = measure(part)
            changes = " | ".join(f"{change:+.0%}" if abs(change) >= 0.005 else "" for change in figures / whole - 1)
            print(f"| {part.name} | {changes} | {passed:.0%} |", flush=True)


if __name__ == "__main__":
    main()
