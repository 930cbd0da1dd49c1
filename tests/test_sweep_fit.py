"""The model of a whole sweep, against simulated radars whose faults are known. No model of the ray runs here."""

from dataclasses import replace

import numpy as np
import pytest

from bayeskdp.io.scan import open_scan
from bayeskdp.preparation import Needs, prepare
from bayeskdp.rain.evidence import local_values, slopes_of
from bayeskdp.rain.fit import fit_sweep
from bayeskdp.rain.forward import Corrected, Unknowns
from bayeskdp.rain.unseen import blind_blocks
from bayeskdp.simulation.settings import VolumeSettings
from bayeskdp.simulation.volume import simulate_volume

WIDESPREAD = VolumeSettings(
    seed=2, weather="stratiform", rain_factor=2.5, rays=180, gates=256, gate_m=150.0, pulses=24, elevations=(1.0,),
    z_bias_db=-3.0, zdr_bias_db=0.4, noise_dbz_at_10km=-20.0,
)  # fmt: skip


def prepared(measured):
    return prepare(open_scan(measured), Needs(freezing_level_km=WIDESPREAD.freezing_level_km))["sweep_0"]


@pytest.fixture(scope="module")
def scene():
    return simulate_volume(WIDESPREAD)


@pytest.fixture(scope="module")
def plain(scene):
    return prepared(scene.measured)


def refit(plain, z=0.0, zdr=0.0):
    sweep = plain.sweep
    sweep = replace(sweep, reflectivity=np.float32(sweep.reflectivity + z), zdr=np.float32(sweep.zdr + zdr))
    return fit_sweep(sweep, plain.clean, plain.layer)


def sector(sweep, first, last, from_km=0.0):
    return ((sweep.azimuth > first) & (sweep.azimuth < last))[:, None] & (sweep.range_km > from_km)


def test_the_first_correction_frees_the_moments_of_bias_and_attenuation(scene, plain):
    fit, truth = plain.sweep_fit, scene.truth.isel(sweep=0)
    for found, true, limit in zip(fit.first_correction, (truth.PIA + 3.0, truth.PIDA - 0.4), (0.8, 0.15), strict=True):
        assert np.sqrt(np.mean((fit.model.echo.to_gates(found) - true.values)[truth.scored.values] ** 2)) < limit
    assert not fit.model.blockage.any() and not any(fit.model.corrected) and not blind_blocks(fit)[:, :10].any()


def test_a_bias_moves_the_correction_by_as_much(plain):
    moved = np.subtract(plain.first_correction, refit(plain, 6.0, -1.5).first_correction).mean(axis=(1, 2))
    np.testing.assert_allclose(moved, [6.0, -1.5], rtol=0.03)


@pytest.mark.parametrize(("first", "last", "from_km", "db"), [(20, 45, 0, 5), (100, 140, 20, 10), (250, 330, 10, 15)])
def test_an_obstacle_is_found_from_its_range_onward(plain, first, last, from_km, db):
    shadow = sector(plain.sweep, first, last, from_km)
    fit = refit(plain, z=-db * shadow)
    found = fit.model.echo.to_gates(fit.blocked_db)
    assert np.median(found[shadow]) == pytest.approx(db, rel=0.2)
    assert np.mean(found[~shadow] > 0) < 0.03


@pytest.mark.parametrize(("panels", "db"), [(2, 0.6), (4, 0.4), (7, 0.5)])
def test_a_zdr_that_follows_the_radome_is_no_blockage(plain, panels, db):
    seams = db * np.sin(np.radians(panels * plain.sweep.azimuth))
    model = refit(plain, zdr=seams[:, None]).model
    assert not model.blockage.any()
    assert np.std(model.radome - seams) < 0.4 * np.std(seams)


@pytest.mark.parametrize("zdr_too", [False, True])
def test_moments_that_the_radar_has_corrected_give_the_same_bias(scene, plain, zdr_too):
    model = refit(plain, scene.truth.PIA.values[0], zdr_too * scene.truth.PIDA.values[0]).model
    assert model.corrected == Corrected(True, zdr_too)
    assert model.shared.z_bias == pytest.approx(-3.0, abs=0.8)


@pytest.mark.parametrize("from_km", [0, 12])
def test_a_fully_blocked_sector_is_not_taken_for_dry(scene, plain, from_km):
    shadow, measured = sector(plain.sweep, 250, 280, from_km), scene.measured["sweep_0"].to_dataset()
    rng = np.random.default_rng(0)
    noise = {"PHIDP": rng.uniform(0, 360, shadow.shape), "RHOHV": rng.uniform(0, 0.5, shadow.shape), "DBZH": -15.0}
    measured = measured.assign({name: measured[name].where(~shadow, x) for name, x in noise.items()})
    fit = next(iter(prepare(open_scan(measured, band="X"), Needs(freezing_level_km=3.0)).values())).sweep_fit
    assert fit.model.echo.to_gates(blind_blocks(fit))[shadow].mean() > 0.8


@pytest.mark.parametrize("change", [{"zdr": None}, {"reflectivity": None, "zdr": None}, {"band": None}])
def test_a_missing_moment_or_band_leaves_a_finite_correction(scene, plain, change):
    fit = fit_sweep(replace(plain.sweep, **change), plain.clean, plain.layer)
    assert np.isfinite(fit.first_correction).all() and np.isfinite(fit.contents).all()
    if "band" not in change:
        assert fit.losses.z[:, -1].mean() == pytest.approx(scene.truth.PIA.values[0, :, -1].mean(), rel=0.25)


def test_the_slopes_are_those_of_the_forward_model(plain):
    model, paths = plain.sweep_fit.model, plain.sweep_fit.trial.paths
    trial = model.trial(paths)
    slopes = slopes_of(local_values(model.echo, model.table, trial), model.table, model.shared, model.corrected)
    for name, step in (("z_bias", 1.0), ("zdr_bias", 0.1), ("drop_size", 1.0), ("drizzle", 0.1)):
        below, above = (
            replace(model, shared=model.shared._replace(**{name: getattr(model.shared, name) + x})).trial(paths).drops
            for x in (-step, step)
        )
        rain, row = trial.plain_rain & (trial.drops.dbz > 30), Unknowns._fields.index(name)
        for slope, change in (
            (slopes.log_kdp, np.log(above.kdp[rain] / below.kdp[rain])),
            (slopes.zdr_misfit, (above.zdr_misfit - below.zdr_misfit)[rain]),
        ):
            assert slope[row, rain].mean() == pytest.approx(change.mean() / (2 * step), rel=0.1, abs=0.005)
