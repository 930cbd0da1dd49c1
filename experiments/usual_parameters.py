"""The values at which the quick fit holds the parameters that differ little between radars.

    python -m experiments.usual_parameters [--write]

Every parameter is fitted to the lowest sweep of some simulated and real radars of each band, and the median is kept.
"""

import argparse
import json
import warnings

import numpy as np

import bayeskdp
import inference
import statespace
from bayeskdp.models.built_in import USUAL_PATH
from bayeskdp.simulation.settings import VolumeSettings, random_volume_settings
from bayeskdp.simulation.volume import simulate_volume
from experiments.data import DATA

SEEDS = range(5000, 5009)  # three of each band
REAL = {"X": ("2014-08-10*", "caxah_*"), "C": ("Z__C*", "armor*", "MLL*"), "S": ("KLBB*", "KCRP*")}
SHARED = ("b_low", "b_high", "melting_wander", "noise_km", "outlier_sd", "start_sd")
HELD = {"guided": (*SHARED, "zdr_knee", "kdp_wander"), "phase": (*SHARED, "gain_km")}
MODELS = {"guided": statespace.GUIDED, "phase": statespace.PHASE}


def lowest_sweep(settings: VolumeSettings):
    return simulate_volume(VolumeSettings(**vars(settings) | {"elevations": settings.elevations[:1]})).measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--write", action="store_true", help="replace the values that the package ships")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bayeskdp.RadarWarning)
    bayeskdp.use_compilation_cache()

    scans = [(x.band, lowest_sweep(x)) for x in map(random_volume_settings, SEEDS)]
    for band, patterns in REAL.items():
        scans += [(band, bayeskdp.open_radar(sorted((DATA / "real").glob(x)), sweep=0)) for x in patterns]

    usual = {}
    for name, model in MODELS.items():
        fits = {band: [] for band in REAL}
        for band, scan in scans:
            rays = bayeskdp.select_rays(scan, model=name, band=band, count=192)
            fits[band].append(inference.fit_laplace(model, inference.default_priors(name, band), rays).params())
        for key in fits["X"][0]:
            print(f"{name} {key:24}", " | ".join(" ".join(f"{x[key]:5.2f}" for x in each) for each in fits.values()))
        usual[name] = {
            band: {key: float(f"{np.median([x[key] for x in each]):.2g}") for key in HELD[name]}
            for band, each in fits.items()
        }
    if options.write:
        USUAL_PATH.write_text(json.dumps(usual, indent=2) + "\n", "utf-8")


if __name__ == "__main__":
    main()
