"""Simulated scenes that differ in band, gate length, folding, calibration and weather."""

import numpy as np

from bayeskdp.simulation.settings import SceneSettings

SCENES: dict[str, SceneSettings] = {
    # Short gates, correlated noise, and a phase that starts just below the fold
    "x_fine": SceneSettings(
        band="X",
        seed=11,
        gates=560,
        gate_m=75.0,
        period=180.0,
        offset=176.0,
        range_smoothing_gates=0.6,
        temperature_c=22.0,
        z_bias_db=2.0,
    ),
    # Light rain under ice with large Kdp at low reflectivity
    "x_ice": SceneSettings(
        band="X",
        seed=12,
        weather="stratiform",
        gates=400,
        gate_m=150.0,
        offset=301.0,
        elevation=3.0,
        temperature_c=5.0,
        ice_height_km=1.6,
        ice_kdp=1.2,
        zdr_bias_db=-0.3,
        noise_dbz_at_10km=-16.0,
    ),
    "c_hail": SceneSettings(
        band="C",
        seed=13,
        gates=400,
        gate_m=300.0,
        offset=2.0,
        hail_dbz=60.0,
        pulses=40,
        temperature_c=20.0,
        zdr_bias_db=0.4,
        noise_dbz_at_10km=-18.0,
    ),
    # Long gates, a blocked sector across north, and upright crystals with negative Kdp far out
    "c_coarse": SceneSettings(
        band="C",
        seed=14,
        gates=300,
        gate_m=500.0,
        period=180.0,
        offset=64.0,
        pulses=64,
        z_bias_db=-4.0,
        blocked_sector=(330.0, 40.0),
        blockage_db=7.0,
        ice_height_km=3.0,
        ice_kdp=-0.4,
        temperature_c=10.0,
        noise_dbz_at_10km=-20.0,
    ),
    "s_hail": SceneSettings(
        band="S",
        seed=15,
        gates=500,
        gate_m=300.0,
        offset=340.0,
        elevation=0.5,
        hail_dbz=63.0,
        pulses=24,
        pulse_correlation=0.75,
        z_bias_db=1.5,
        temperature_c=25.0,
        noise_dbz_at_10km=-22.0,
    ),
    "s_blocked": SceneSettings(
        band="S",
        seed=16,
        gates=600,
        gate_m=150.0,
        offset=210.0,
        range_smoothing_gates=0.5,
        blocked_sector=(100.0, 190.0),
        blockage_db=13.0,
        zdr_bias_db=-0.5,
        clutter_fraction=0.15,
        noise_dbz_at_10km=-20.0,
    ),
}


def random_scene(seed: int) -> SceneSettings:
    """A radar and a weather drawn over the ranges that operational and research radars span."""
    rng = np.random.default_rng([seed, 1])
    band = "XCS"[seed % 3]
    gate_m = float(
        rng.choice({"X": [50, 75, 100, 150, 250], "C": [125, 150, 250, 300, 500], "S": [150, 250, 300]}[band])
    )
    stormy, blocked, icy, hail = rng.random(4) < (0.75, 0.3, 0.3, 0.35)
    period, first_blocked = float(rng.choice([180, 360])), rng.uniform(0, 360)
    return SceneSettings(
        seed=seed,
        band=band,
        weather="storm" if stormy else "stratiform",
        temperature_c=rng.uniform(5, 25),
        hail_dbz=rng.uniform(52, 62) if hail else None,
        ice_height_km=rng.uniform(2, 4) if icy else None,
        ice_kdp=rng.uniform(-0.5, 1.0) * {"X": 1.0, "C": 0.6, "S": 0.3}[band],
        elevation=rng.uniform(0.5, 2.5),
        rays=int(rng.choice([90, 120, 240, 360])),
        gates=int(np.clip({"X": 55_000, "C": 110_000, "S": 140_000}[band] / gate_m, 250, 800)),
        gate_m=gate_m,
        period=period,
        offset=rng.uniform(0, period),
        pulses=int(rng.integers(24, 81)),
        pulse_correlation=rng.uniform(0.4, 0.8),
        range_smoothing_gates=float(rng.choice([0, 0, 0.5, 0.8])),
        noise_dbz_at_10km=rng.uniform(-22, -10),
        z_bias_db=rng.normal(0, 2.5),
        zdr_bias_db=rng.normal(0, 0.35),
        blocked_sector=(first_blocked, (first_blocked + rng.uniform(15, 90)) % 360) if blocked else None,
        blockage_db=rng.uniform(3, 12),
        clutter_fraction=rng.uniform(0, 0.15),
    )
