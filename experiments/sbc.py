"""Simulation-based calibration of `fit_nuts`, and the recovery of b.

    python -m experiments.sbc [--fits 100] [--figure docs/img/sbc.png]

Each fit is to rays simulated with parameters drawn from the prior. If the sampler and the likelihood are right, the
rank of the true value among the posterior's draws is uniform.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import numpyro
from matplotlib.figure import Figure
from numpyro import distributions as dist
from scipy.stats import binom, chisquare

import inference
from inference.model import sample_parameters
from statespace import PAPER, Rays, simulate

# The paper's model on one branch of δ, where the Kalman likelihood is exact. The phase alone shows only
# phidp_variance + kdp_variance · b (b - 2 Δr), so b is identified once the first is fixed and b exceeds Δr.
PRIORS = {
    "kdp_variance": dist.LogNormal(np.log(0.5), 0.5),
    "noise_variance": dist.LogNormal(np.log(2.0), 0.5),
    "b_low": dist.TruncatedNormal(2.0, 0.8, low=0.25),
    "start_sd": dist.LogNormal(0.0, 0.5),
    "phidp_variance": 0.1,
    "kdp_start_sd": 0.5,
    "kdp_break": 1000.0,
    "c_low": 0.0,
    "b_high": 0.0,
    "c_high": 0.0,
}
TEMPLATE = Rays(np.zeros((60, 16), np.float32), {"gate_km": 0.25, "start_error": 0.0})
DRAWS, THINNING = 120, 3  # of each of two chains; thinned, since ranks need nearly independent draws
KEPT = 2 * DRAWS // THINNING - 1  # so that the 80 possible ranks fill the bins evenly
BINS = 10


def run(fits: int, seed: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], int]:
    """By parameter, the true values (fits,) and the kept draws (fits, KEPT); and the count of divergences."""
    space = inference.fit_laplace(PAPER, PRIORS, None).space
    truths, draws, divergences = [], [], 0
    for number, key in enumerate(jax.random.split(jax.random.key(seed), fits)):
        prior_key, ray_key = jax.random.split(key)
        truth = numpyro.handlers.seed(sample_parameters, prior_key)(PRIORS)
        rays, _ = simulate(PAPER, truth, TEMPLATE, ray_key)
        fitted = inference.fit_nuts(PAPER, PRIORS, rays, draws=DRAWS, warmup=40, seed=number)
        divergences += int(fitted["sample_stats"]["diverging"].sum())
        truths.append([float(truth[name]) for name in space.names])
        draws.append([fitted["posterior"][name].to_numpy().ravel()[::THINNING][:KEPT] for name in space.names])
    return (
        dict(zip(space.names, np.transpose(truths), strict=True)),
        dict(zip(space.names, np.swapaxes(draws, 0, 1), strict=True)),
        divergences,
    )


def rank_counts(truth: np.ndarray, draws: np.ndarray) -> np.ndarray:
    return np.histogram((draws < truth[:, None]).sum(axis=1), BINS, (-0.5, KEPT + 0.5))[0]


def draw(truths: dict[str, np.ndarray], draws: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(12, 2.8), layout="constrained")
    *panels, recovery = figure.subplots(1, len(truths) + 1)
    for axes, (name, truth) in zip(panels, truths.items(), strict=True):
        axes.axhspan(*binom.interval(0.99, truth.size, 1 / BINS), color="0.88")
        axes.stairs(rank_counts(truth, draws[name]), np.linspace(0, 1, BINS + 1), linewidth=2)
        axes.set(title=name, xlabel="rank of the true value", xlim=(0, 1))
    panels[0].set_ylabel("fits (grey: 99% range)")
    low, median, high = np.quantile(draws["b_low"], [0.05, 0.5, 0.95], axis=1)
    recovery.errorbar(truths["b_low"], median, [median - low, high - median], fmt=".", markersize=3, elinewidth=0.4)
    recovery.axline((1, 1), slope=1, color="black", linewidth=0.8)
    recovery.set(title="b_low, 90% interval", xlabel="true (km)", ylabel="posterior (km)")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fits", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path, help="where to write the picture")
    arguments = parser.parse_args()
    truths, draws, divergences = run(arguments.fits, arguments.seed)
    print("| parameter | p of uniform ranks (χ²) | 90% interval holds | RMSE of the median | spread of the prior |")
    print("|---|---|---|---|---|")
    for name, truth in truths.items():
        low, median, high = np.quantile(draws[name], [0.05, 0.5, 0.95], axis=1, method="weibull")
        uniform = chisquare(rank_counts(truth, draws[name])).pvalue
        held, error = np.mean((low <= truth) & (truth <= high)), np.sqrt(np.mean((median - truth) ** 2))
        print(f"| `{name}` | {uniform:.2f} | {held:.0%} | {error:.2f} | {truth.std():.2f} |")
    print(f"\n{arguments.fits} fits, {divergences} divergences")
    if arguments.figure:
        arguments.figure.parent.mkdir(parents=True, exist_ok=True)
        draw(truths, draws).savefig(arguments.figure, dpi=90)


if __name__ == "__main__":
    main()
