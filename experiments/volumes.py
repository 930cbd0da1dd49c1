"""Error and interval coverage of every product on random simulated volumes, each estimated with no parameters given.

    python -m experiments.volumes [--count N] [--first SEED]

The method was developed on the seeds from 5000 to 5023. Whoever changes it after seeing others should move on.
"""

import argparse
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

import bayeskdp
from bayeskdp.simulation.settings import random_volume_settings
from bayeskdp.simulation.volume import CLASSES, simulate_volume

FEWEST_GATES = 300  # of a volume, for a row
STEP = {"KDP": 0.0005, "PHIDP": 0.025, "PIA": 0.005, "RATE": 0.01}  # a miss smaller than this is rounding
Scores = dict[str, tuple[float, float, float]]  # by row: RMSE, the share inside the interval, the interval score


def _rows(truth: xr.Dataset) -> Iterator[tuple[str, str, np.ndarray]]:
    kind = truth["CLASS"].values
    yield "Kdp, °/km", "KDP", kind > 0
    for code, name in enumerate(CLASSES[1:], 1):
        yield f"Kdp in {name}", "KDP", kind == code
    yield "Φdp, °", "PHIDP", kind > 0
    yield "PIA, dB", "PIA", kind > 0
    yield "rain rate, mm/h", "RATE", (kind == 1) & (np.arange(len(kind)) == 0)[:, None, None]


def score(result: xr.DataTree, truth: xr.Dataset) -> Scores:
    """A gate without an estimate counts as zero. The interval score is the width plus 20 times any miss."""
    scores = {}
    for label, name, where in _rows(truth):
        if where.sum() > FEWEST_GATES:
            fields = ("PIA" if name == "PIA" else f"{name}_EST", f"{name}_LOWER", f"{name}_UPPER")
            mean, lower, upper = (
                np.nan_to_num(np.array([sweep[field] for sweep in result.children.values()])[where]) for field in fields
            )
            true = truth[name].values[where]
            miss = np.maximum(np.maximum(lower - true, true - upper) - STEP[name], 0)
            scores[label] = np.sqrt(np.mean((mean - true) ** 2)), np.mean(miss == 0), np.mean(upper - lower + 20 * miss)
    return scores


def by_row(volumes: Iterable[Scores]) -> dict[str, np.ndarray]:
    """Each as (3, volumes)."""
    volumes = list(volumes)
    labels = dict.fromkeys(label for scores in sorted(volumes, key=len, reverse=True) for label in scores)
    return {label: np.array([x[label] for x in volumes if label in x]).T for label in labels}


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=24)
    parser.add_argument("--first", type=int, default=6000)
    options = parser.parse_args()
    bayeskdp.use_compilation_cache()
    warnings.simplefilter("ignore", bayeskdp.RadarWarning)
    scenes = map(simulate_volume, map(random_volume_settings, range(options.first, options.first + options.count)))
    rows = by_row(score(bayeskdp.estimate(scan, rain_rate=True), truth) for scan, truth in scenes)
    print(
        "| product | volumes | RMSE | interval score | interval holds | in the worst tenth |\n|---" + "|--:" * 5 + "|"
    )
    for label, (error, held, scores) in rows.items():
        figures = f"{geometric_mean(error):.3g} | {geometric_mean(scores):.3g} | {held.mean():.0%}"
        print(f"| {label} | {held.size} | {figures} | {np.quantile(held, 0.1):.0%} |")


if __name__ == "__main__":
    main()
