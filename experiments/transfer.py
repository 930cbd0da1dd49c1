"""Does a fit carry over to another day? BoXPol's August fit forecasts the phase of its November sweep.

python -m experiments.transfer [--route quick|nuts]
"""

import argparse

import numpy as np

import bayeskdp
import inference
from bayeskdp.models.choice import find_model
from experiments.data import DATA
from statespace import Rays

DAYS = {"August": "2014-08-10--182000.ppi.mvol", "November": "2014-11-16--03:45:00,00.mvol"}
STRETCHES = 384


def row(label: str, params: bayeskdp.RadarParams, rays: Rays) -> str:
    model = find_model(params.model).declaration
    density, gates = inference.held_out_log_density(model, params.values, rays), np.isfinite(rays.phase).sum()
    checks = inference.check_bands(model, params.values, rays)
    half, most = checks["coverage"].sel(level=[0.5, 0.9]).to_numpy()
    correlation = float(checks["autocorrelation"].sel(lag=1))
    return f"| {label} | {density.sum() / gates:.3f} | {half:.0%} | {most:.0%} | {correlation:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--route", choices=("quick", "nuts"), default="quick")
    route = parser.parse_args().route
    scans = {day: bayeskdp.open_radar(DATA / "real" / name) for day, name in DAYS.items()}
    rays = {
        model: bayeskdp.select_rays(scans["November"], model=model, count=STRETCHES) for model in ("paper", "guided")
    }
    print(f"{np.isfinite(rays['paper'].phase).sum()} gates of November\n")
    print("| parameters | log density per gate | 50% band holds | 90% band holds | lag-1 autocorrelation |")
    print("|---|---|---|---|---|")
    print(row("paper, as printed", bayeskdp.printed_params("X"), rays["paper"]))
    for model, november in rays.items():
        for day, scan in scans.items():
            params = bayeskdp.fit(scan, model=model, route=route).params
            print(row(f"{model}, fitted to {day}", params, november), flush=True)


if __name__ == "__main__":
    main()
