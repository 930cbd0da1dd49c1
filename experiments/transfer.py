"""Does a fit carry over to another day? Fits to BoXPol in August and in November each forecast the other's phase.

python -m experiments.transfer [--route quick|nuts] [--hierarchy]
"""

import argparse
from collections.abc import Mapping

import numpy as np

import bayeskdp
import inference
from bayeskdp.models.choice import Fitted, find_model
from experiments.data import DATA
from statespace import GUIDED, Rays

DAYS = {"August": "2014-08-10--182000.ppi.mvol", "November": "2014-11-16--03:45:00,00.mvol"}
STRETCHES = 384
SHOWN = 8  # parameters, of those that vary most between the days


def row(label: str, values: Mapping[str, float], rays: Rays) -> str:
    density, gates = inference.held_out_log_density(GUIDED, values, rays), np.isfinite(rays.phase).sum()
    half, most = inference.check_bands(GUIDED, values, rays)["coverage"].sel(level=[0.5, 0.9]).to_numpy()
    return f"| {label} | {density.sum() / gates:.3f} | {half:.0%} | {most:.0%} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--route", choices=("quick", "nuts"), default="quick")
    parser.add_argument("--hierarchy", action="store_true", help="also list the parameters that vary between the days")
    options = parser.parse_args()
    scans = {day: bayeskdp.open_radar(DATA / "real" / name) for day, name in DAYS.items()}
    rays = {day: bayeskdp.select_rays(scan, count=STRETCHES) for day, scan in scans.items()}
    fits = {
        day: Fitted(find_model("guided"), bayeskdp.fit(scan, route=options.route).params).values
        for day, scan in scans.items()
    }
    print("| phase of | parameters | log density per gate | 50% interval holds | 90% interval holds |")
    print("|---|---|--:|--:|--:|")
    for day, other in (("November", "August"), ("August", "November")):
        print(row(f"{day} | {other}'s, with the noise held", fits[other] | {"usual_roughness": 0.0}, rays[day]))
        print(row(f"{day} | {other}'s", fits[other], rays[day]))
        print(row(f"{day} | its own", fits[day], rays[day]), flush=True)
    if options.hierarchy:
        pooled = inference.fit_hierarchy(GUIDED, inference.default_priors("guided", "X"), rays)
        print(inference.convergence(pooled))
        print(pooled["spread"].to_dataset().quantile(0.05).drop_vars("quantile").to_pandas().nlargest(SHOWN).round(2))


if __name__ == "__main__":
    main()
