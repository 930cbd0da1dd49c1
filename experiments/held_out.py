"""Error and interval coverage of the default on random simulated scenes that played no part in choosing the method.

    python -m experiments.held_out [--count N] [--first SEED]

Whoever changes the method after seeing these scenes should move on to new seeds.
"""

import argparse

import numpy as np

import bayeskdp
from bayeskdp.io.cache import use_compilation_cache
from bayeskdp.simulation.storm import simulate_scene
from experiments.accuracy import COVERAGES, peer_errors, score
from experiments.scenes import random_scene

MEASURES = ("Kdp RMSE over the best peer's", *(f"interval holds: {x}" for x in ("Kdp", "Kdp ≥ 1", "Φdp", "PIA")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=18)
    parser.add_argument("--first", type=int, default=3000)
    options = parser.parse_args()
    use_compilation_cache()

    rows, hail = [], []
    for seed in range(options.first, options.first + options.count):
        settings = random_scene(seed)
        scan, truth = simulate_scene(settings)
        scores = score(scan, truth, bayeskdp.fit(scan, route="quick").params)
        rows.append([scores["kdp_rmse"] / min(peer_errors(scan, truth).values()), *(scores[key] for key in COVERAGES)])
        hail.append(settings.weather == "storm" and settings.hail_dbz is not None)
        print(seed, *(f"{value:.2f}" for value in rows[-1]), flush=True)

    print(f"\n{len(rows)} scenes, {sum(hail)} with hail\n")
    print("| measure | lowest | a tenth below | median | a tenth above | highest | median with hail |")
    print(f"|---{'|--:' * 6}|")
    for measure, values in zip(MEASURES, np.transpose(rows), strict=True):
        figures = (*np.nanquantile(values, [0, 0.1, 0.5, 0.9, 1]), np.nanmedian(values[hail]))
        print(f"| {measure} | {' | '.join(f'{figure:.2f}' for figure in figures)} |")


if __name__ == "__main__":
    main()
