"""The 90% intervals of Kdp and Φdp hold the truth as often as they say, and the draws have the same distribution."""

import dataclasses

import numpy as np
import pytest

import bayeskdp
from bayeskdp.simulation.settings import random_volume_settings
from bayeskdp.simulation.volume import simulate_volume

pytestmark = pytest.mark.filterwarnings("ignore::bayeskdp.RadarWarning")


@pytest.fixture(scope="module")
def scenes():
    """Six radars and weathers, each with a low and a high sweep: some thousands of independent stretches of ray."""
    drawn = map(random_volume_settings, range(7000, 7006))
    fixed = {"rays": 120, "gates": 256, "offset": 50.0, "offset_swing": 0.0}
    return [simulate_volume(dataclasses.replace(x, elevations=x.elevations[::2], **fixed)) for x in drawn]


def share_held(results, scenes, name, scale=1.0):
    """Over all scenes, with each interval scaled about its estimate. A blank gate counts as a miss."""
    shares = []
    for result, (_, truth) in zip(results, scenes, strict=True):
        mean, lower, upper = (
            np.array([sweep[f"{name}_{part}"] for sweep in result.children.values()])
            for part in ("EST", "LOWER", "UPPER")
        )
        error = truth[name].values - mean
        error -= error.clip(-0.0005, 0.0005)  # in the thinnest ice, all is far below what any radar resolves
        inside = (scale * (lower - mean) <= error) & (error <= scale * (upper - mean))
        # Where the phase has hardly risen, the interval of Φdp is the allowance for the δ of light rain and no more.
        shares.append(inside[(truth.CLASS.values > 0) & ((name == "KDP") | (truth.PHIDP.values > 10))])
    return np.mean(np.concatenate(shares))


@pytest.mark.parametrize(("model", "limits"), [("guided", (0.86, 0.95)), ("phase", (0.83, 0.93))])
def test_the_intervals_hold_and_would_not_if_scaled(scenes, model, limits):
    known = bayeskdp.Overrides(offset=50.0)  # a scene has one error of its offset, and six are too few to judge
    results = [bayeskdp.estimate(scan, model=model, attenuation=None, overrides=known) for scan, _ in scenes]
    for name in ("KDP", "PHIDP"):
        narrow, ours, wide = (share_held(results, scenes, name, scale) for scale in (0.7, 1.0, 1.5))
        assert narrow < limits[0] < ours < limits[1] < wide, name


def test_draws_have_the_quantiles_of_the_intervals_with_and_without_misfit(storm, storm_params):
    sweep = storm.measured["sweep_0"].to_dataset()
    patch = np.zeros(sweep.PHIDP.shape)
    patch[:, 100:130] = np.random.default_rng(0).normal(0, 7, (len(patch), 30))
    sweep = sweep.assign(PHIDP=sweep.PHIDP + patch)
    result, draws = bayeskdp.estimate(sweep, storm_params), bayeskdp.draw_posterior(sweep, storm_params, count=200)
    assert draws.KDP.dims == ("draw", "azimuth", "range")
    plain, widened = result.KDP_MISFIT == 1, result.KDP_MISFIT > 1.5
    assert widened.sum() > 500
    for name in ("KDP", "PHIDP"):
        below, above = draws[name] < result[f"{name}_LOWER"], draws[name] > result[f"{name}_UPPER"]
        for where in (plain, widened & (result.KDP_LOWER != 0)):
            tails = [float(side.where(where).mean()) for side in (below, above)]
            assert tails == pytest.approx([0.05, 0.05], abs=0.02), name
    rise = draws.PHIDP.diff("range") - 0.15 * (draws.KDP + draws.KDP.shift(range=1))
    assert float(abs(rise).where(plain & plain.shift(range=1, fill_value=False)).quantile(0.99)) < 0.01
