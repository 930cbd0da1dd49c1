"""Error and interval coverage on simulated scenes, beside the peers run live, and a reliability plot.

    python -m experiments.accuracy [SCENE...] [--runs default particle phase] [-o DIR]

The scenes are those of `experiments.scenes`.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import bayeskdp
from bayeskdp.core.settings import ATTENUATION_METHODS
from bayeskdp.io.cache import use_compilation_cache
from bayeskdp.simulation.storm import simulate_scene
from bayeskdp.validation.metrics import score_against_truth
from experiments.data import first_sweep
from experiments.peers import best_errors
from experiments.scenes import SCENES

RUNS = {"default": ("guided", "kalman"), "particle": ("guided", "particle"), "phase": ("phase", "kalman")}
LEVELS = (0.2, 0.35, 0.5, 0.68, 0.8, 0.9, 0.95, 0.99)
COVERAGES = ("kdp_coverage", "heavy_coverage", "phidp_coverage", "pia_coverage")


def score(scan: xr.DataTree, truth: xr.Dataset, params: bayeskdp.RadarParams, **options: object) -> dict[str, float]:
    return score_against_truth(bayeskdp.estimate(scan, params, **options)["sweep_0"].to_dataset(), truth)


def peer_errors(scan: xr.DataTree, truth: xr.Dataset) -> dict[str, float]:
    prepared = first_sweep(scan)
    sweep, clean = prepared.sweep, prepared.clean
    return best_errors(clean.phase, sweep, truth["KDP"].values, truth["scored"].values > 0)


def print_table(title: str, rows: dict[str, dict[str, float]]) -> None:
    columns = list(next(iter(rows.values())))
    print(f"\n{title}\n\n| scene | {' | '.join(columns)} |\n|---{'|--:' * len(columns)}|")
    for name, row in rows.items():
        print(f"| `{name}` | {' | '.join(f'{value:.3f}' for value in row.values())} |")
    means = (np.exp(np.mean(np.log([row[column] for row in rows.values()]))) for column in columns)
    print(f"| geometric mean | {' | '.join(f'{value:.3f}' for value in means)} |")


def reliability_plot(curves: dict[str, list[dict[str, float]]]) -> Figure:
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    titles = ("Kdp", "Kdp, estimated at 1 °/km or more", "Φdp")
    for axes, key, title in zip(figure.subplots(1, 3, sharey=True), COVERAGES, titles, strict=False):
        axes.plot([0, 1], [0, 1], color="black", linewidth=0.8)
        for name, scores in curves.items():
            axes.plot(LEVELS, [row[key] for row in scores], linewidth=1.2, label=name)
        axes.set(title=title, xlabel="level of the interval", xlim=(0, 1), ylim=(0, 1))
    figure.axes[0].set_ylabel("share of gates whose truth it holds")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right", title="simulated scene")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenes", nargs="*")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("-o", "--output", type=Path, default=Path("out"))
    options = parser.parse_args()
    use_compilation_cache()

    tables: dict[str, dict[str, dict[str, float]]] = {}
    curves = {}
    for name in options.scenes or SCENES:
        scan, truth = simulate_scene(SCENES[name])
        started = time.perf_counter()
        peers = peer_errors(scan, truth)
        models = {"guided", *(RUNS[run][0] for run in options.runs)}
        params = {model: bayeskdp.fit(scan, model=model, route="quick").params for model in models}
        scores = {run: score(scan, truth, params[RUNS[run][0]], method=RUNS[run][1]) for run in options.runs}
        rows = {"Kdp RMSE, °/km": peers | {run: row["kdp_rmse"] for run, row in scores.items()}}
        rows["Kdp RMSE over the best peer's"] = {
            run: row["kdp_rmse"] / min(peers.values()) for run, row in scores.items()
        }
        for run, row in scores.items():
            rows[f"Share inside the 90% interval: {run}"] = {
                key.removesuffix("_coverage"): row[key] for key in COVERAGES
            }
        rows["PIA RMSE, dB"] = {
            method: score(scan, truth, params["guided"], attenuation=method)["pia_rmse"]
            for method in ATTENUATION_METHODS
        }
        for title, row in rows.items():
            tables.setdefault(title, {})[name] = row
        curves[name] = [score(scan, truth, params["guided"], level=level) for level in LEVELS]
        print(f"{name}: {time.perf_counter() - started:.0f} s", flush=True)

    for title, rows in tables.items():
        print_table(title, rows)
    options.output.mkdir(parents=True, exist_ok=True)
    reliability_plot(curves).savefig(options.output / "reliability.png", dpi=90)
    print(f"\nwrote {options.output / 'reliability.png'}")


if __name__ == "__main__":
    main()
