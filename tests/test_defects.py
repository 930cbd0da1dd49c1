"""What real radars and converters do to a scan, applied to simulated weather so that the answer stays known."""

import dataclasses
import json

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import uniform_filter1d

import bayeskdp
from bayeskdp.io.scan import open_scan
from bayeskdp.preparation import Needs, prepare
from bayeskdp.quality.flags import Flag
from bayeskdp.simulation.settings import SceneSettings
from bayeskdp.simulation.storm import simulate_scene

pytestmark = pytest.mark.filterwarnings("ignore::bayeskdp.RadarWarning")

OFFSET = 125.0
SETTINGS = SceneSettings(seed=11, weather="stratiform", rays=144, gates=256, gate_m=150.0, offset=OFFSET)


class Scene:
    """A sweep that defects are painted on, with its truth."""

    def __init__(self, settings):
        measured, self.truth = simulate_scene(settings)
        self.sweep = measured["sweep_0"].to_dataset()
        self.azimuth, self.km = self.sweep.azimuth.values[:, None], self.sweep.range.values[None] / 1e3
        self.scored = self.truth.scored.values > 0

    def noise(self, sd, seed=0):
        return np.random.default_rng([seed, int(100 * sd)]).normal(0, sd, self.scored.shape)

    def sector(self, first, last):
        return (self.azimuth > first) & (self.azimuth < last) & (self.km > 0)

    def painted(self, where=True, **moments):
        changed = {k: self.sweep[k].copy(data=np.where(where, v, self.sweep[k])) for k, v in moments.items()}
        return self.sweep.assign(changed)

    def shifted(self, degrees):
        return self.painted(PHIDP=(self.sweep.PHIDP.values + degrees) % 360)

    def overlaid(self, where, dbz, phase):
        """A second echo of round, well-correlated targets: its power and covariance add to the weather's."""
        own, other = 10 ** (self.sweep.DBZH.values / 10), 10 ** (dbz / 10)
        cross = own * self.sweep.RHOHV.values * np.exp(1j * np.radians(self.sweep.PHIDP.values))
        cross = cross + 0.98 * other * np.exp(1j * np.radians(OFFSET + phase + self.noise(2.5)))
        total = own + other
        return self.painted(
            where, DBZH=10 * np.log10(total), RHOHV=abs(cross) / total, PHIDP=np.angle(cross, True) % 360
        )

    def errors(self, result, where=True):
        """The share with an estimate, the RMSE of Kdp, and the least coverage of the Kdp and Φdp bands."""
        wanted = self.scored & where
        known = wanted & np.isfinite(result.KDP_EST.values)
        if not known.any():
            return 0.0, 0.0, 1.0
        inside = (
            (result[f"{name}_LOWER"].values <= self.truth[name].values)
            & (self.truth[name].values <= result[f"{name}_UPPER"].values)
            for name in ("KDP", "PHIDP")
        )
        error = np.sqrt(np.mean((result.KDP_EST.values - self.truth.KDP.values)[known] ** 2))
        return known.sum() / wanted.sum(), error, min(held[known].mean() for held in inside)


@pytest.fixture(scope="module")
def scene():
    return Scene(SETTINGS)


@pytest.fixture(scope="module")
def params(scene):
    return bayeskdp.fit(scene.sweep, route="quick").params


@pytest.fixture(scope="module")
def plain(scene, params):
    return bayeskdp.estimate(scene.sweep, params)


def cleaned(data):
    return [prepared.clean for prepared in prepare(open_scan(data), Needs()).values()]


def notes(result):
    return " ".join(json.loads(result.attrs["bayeskdp_notes"]))


def vendor_kdp_under_the_phases_name(scene):
    kdp = scene.truth.KDP.variable.copy(data=scene.truth.KDP.values + scene.noise(0.3))
    return scene.sweep.rename(PHIDP="measured").assign(differential_phase=kdp)


def height_named_z(scene):
    height = (scene.sweep.PHIDP.dims, 100 + 17.5 * scene.km + 0 * scene.azimuth, {"units": "m"})
    return scene.sweep.rename(DBZH="DBTH").assign_coords(z=height)


def linear_z(scene):
    return scene.sweep.drop_vars("DBZH").assign(ZH=(10 ** (scene.sweep.DBZH / 10)).drop_attrs())


def smoothed_phase(scene, gates):
    total, share = (uniform_filter1d(np.where(scene.scored, x, 0.0), gates) for x in (scene.sweep.PHIDP.values, 1.0))
    return scene.painted(PHIDP=np.where(scene.scored, total / np.maximum(share, 1e-9), np.nan))


REPAIRED = {
    "vendor's Kdp under the phase's name": vendor_kdp_under_the_phases_name,
    "height named z": height_named_z,
    "linear Z": linear_z,
    "top codes": lambda s: s.painted(~s.scored, PHIDP=360.0, DBZH=95.5, ZDR=7.94, RHOHV=1.0),
    "zeros for no data": lambda s: s.painted(~s.scored, PHIDP=0.0, DBZH=0.0, ZDR=0.0, RHOHV=0.0),
    "RHOHV zero in a sector": lambda s: s.painted(s.sector(30, 90), RHOHV=0.0),
    "Zdr missing in a sector": lambda s: s.painted(s.sector(100, 200), ZDR=np.nan),
    "Zdr drifted up": lambda s: s.painted(ZDR=s.sweep.ZDR.values + 1.0),
    "Zdr drifted down": lambda s: s.painted(ZDR=s.sweep.ZDR.values - 1.5),
    "offset follows azimuth": lambda s: s.shifted(3 * np.sin(np.radians(3 * s.azimuth))),
    "offset jumps": lambda s: s.shifted(14.0 * (s.azimuth > 200)),
    "step up at a change of pulse": lambda s: s.shifted(5.0 * (s.km > 15)),
    "step down at a change of pulse": lambda s: s.shifted(-12.0 * (s.km > 6)),
    "junk first gate": lambda s: s.shifted(25.0 * (s.km < 0.1)),
}


@pytest.mark.parametrize("defect", REPAIRED)
def test_a_defect_is_repaired(scene, params, plain, defect):
    estimated, error, held = scene.errors(bayeskdp.estimate(REPAIRED[defect](scene), params))
    assert estimated > 0.97
    assert error < 1.5 * scene.errors(plain)[1]
    assert held > 0.75


def second_trip(scene, degrees, km):
    dbz = 34 - 4.34 * ((scene.km - km) / 4) ** 4 + scene.noise(1)
    where = scene.sector(40, 80) & (dbz > 0)
    return scene.overlaid(where, np.maximum(dbz, 0), degrees), scene.sector(40, 80) & (scene.km > km - 8)


def spokes(scene, degrees, rays):
    where = np.isin(np.arange(len(scene.azimuth)), rays)[:, None] & (scene.km > 0)
    return scene.overlaid(where, 16 + 20 * np.log10(scene.km / 10) + scene.noise(1.5), degrees), where


def ring(scene, first_km, last_km):
    where = (scene.km > first_km) & (scene.km < last_km) & (scene.azimuth > 0)
    return scene.overlaid(where, 55 + scene.noise(0.3), 60.0), (scene.km > first_km - 3) & (scene.azimuth > 0)


def side_lobe(scene):
    where = scene.sector(150, 165) & (scene.km > 20) & (scene.km < 24)
    moments = {"DBZH": scene.noise(1.5), "RHOHV": 0.96 + scene.noise(0.01), "PHIDP": OFFSET + 45 + scene.noise(3)}
    return scene.painted(where, **moments), scene.sector(150, 165) & (scene.km > 17)


CONTAINED = {
    "second trip": (lambda s: second_trip(s, 80.0, 22.0), Flag.FOREIGN_PHASE),
    "second trip below": (lambda s: second_trip(s, -60.0, 15.0), Flag.FOREIGN_PHASE),
    "second trip at the end": (lambda s: second_trip(s, 110.0, 36.0), Flag.FOREIGN_PHASE),
    "side lobe": (side_lobe, Flag.FOREIGN_PHASE),
    "spokes": (lambda s: spokes(s, 70.0, (20, 21, 60, 90, 91, 92)), Flag.INTERFERENCE),
    "wide spoke below": (lambda s: spokes(s, -50.0, range(40, 45)), Flag.INTERFERENCE),
    "test signal at the end": (lambda s: ring(s, 36.5, 99), Flag.INTERFERENCE),
    "test signal midway": (lambda s: ring(s, 20, 21.5), Flag.INTERFERENCE),
}


@pytest.mark.parametrize("defect", CONTAINED)
def test_foreign_echo_is_flagged_and_leaves_no_step(scene, params, plain, defect):
    make, flag = CONTAINED[defect]
    sweep, touched = make(scene)
    result = bayeskdp.estimate(sweep, params)
    _, error, held = scene.errors(result, touched)
    assert error < 3 * scene.errors(plain, touched)[1] + 0.05
    assert held > 0.72
    assert (result.KDP_FLAG.values[touched] & flag).any()
    assert np.nanquantile((result.PIA - plain.PIA).values[touched], 0.98) < 1.5
    assert (result.PIA_UPPER >= plain.PIA).values[touched].mean() > 0.75  # rain under it still attenuates
    assert scene.errors(result, ~touched)[0] > 0.97
    assert not (plain.KDP_FLAG.values & flag).any()


@pytest.mark.parametrize(("delta", "zdr"), [(50.0, 6.0), (-30.0, 4.5), (12.0, 7.0)])
def test_insects_set_no_offset(scene, delta, zdr):
    near = scene.km < 14
    moments = {
        "DBZH": 8 + scene.noise(3),
        "ZDR": zdr + scene.noise(1),
        "RHOHV": np.minimum(0.93 + scene.noise(0.03), 1),
    }
    sweep = scene.painted(near, PHIDP=OFFSET + delta + scene.noise(8), **moments)
    gained = scene.truth.PHIDP.values[:, near.sum(), None]
    [clean] = cleaned(sweep.assign(PHIDP=sweep.PHIDP - gained * ~near))
    assert clean.offset == pytest.approx(OFFSET, abs=1.5)
    assert clean.used[:, near[0]].mean() < 0.02
    assert (clean.flags[:, near[0]] & Flag.BIOLOGICAL > 0).mean() > 0.9


@pytest.mark.parametrize("blank", [np.nan, 0.0])
def test_where_z_is_missing_the_phase_gives_the_shape(scene, params, blank):
    sector = scene.sector(30, 150)
    result = bayeskdp.estimate(scene.painted(sector, DBZH=blank), params)
    window = bayeskdp.estimate(scene.sweep, method="moving-average").KDP_EST.values - scene.truth.KDP.values
    estimated, error, held = scene.errors(result, sector)
    assert estimated > 0.97
    assert error < 0.8 * np.sqrt(np.nanmean(window[sector & scene.scored] ** 2))
    assert held > 0.7


@pytest.mark.parametrize("blank", [np.nan, -32.0, 20.0])
def test_an_empty_or_constant_z_is_missing(scene, blank):
    result = bayeskdp.estimate(scene.painted(DBZH=blank), method="moving-average")
    assert "reflectivity_field" not in json.loads(result.attrs["bayeskdp_detected"])
    assert "PIA" not in result


@pytest.mark.parametrize("gates", [9, 21])
def test_smoothed_phase_is_reported_and_gives_sound_bands(scene, plain, gates):
    result = bayeskdp.estimate(smoothed_phase(scene, gates))
    estimated, error, held = scene.errors(result)
    assert "smoothed already" in notes(result)
    assert "smoothed" not in notes(plain)
    assert estimated > 0.97
    assert error < 1.5 * scene.errors(plain)[1] + 0.01
    assert held > 0.7


def test_high_sweeps_neither_turn_the_sign_nor_stop_the_volume(scene):
    fall = -np.clip(scene.km - 10, 0, 15) * scene.sector(60, 140)
    ice = scene.painted(
        PHIDP=OFFSET + fall + scene.noise(2), DBZH=24 + scene.noise(1.5), RHOHV=0.99 - abs(scene.noise(0.003))
    )
    high, upright = (ice.assign_coords(elevation=ice.elevation * 0 + angle) for angle in (20, 90))
    volume = xr.DataTree.from_dict({"sweep_0": high, "sweep_1": upright, "sweep_2": scene.sweep})
    result = bayeskdp.estimate(volume, method="moving-average")
    assert "points vertically in sweep_1" in notes(result)
    assert "KDP_EST" not in result["sweep_1"]
    assert json.loads(result["sweep_2"].attrs["bayeskdp_detected"])["phase_sign"] == 1
    assert float(result["sweep_0"]["PHIDP_EST"].min()) < -10


def test_a_sweep_with_little_rain_takes_the_offset_of_its_volume(scene):
    speck = scene.sector(10, 14) & (scene.km > 10) & (scene.km < 12.1)
    poor = scene.painted(PHIDP=np.where(speck, OFFSET + 30 + scene.noise(6), np.nan), RHOHV=0.9 + scene.noise(0.01))
    offsets = [x.offset for x in cleaned(xr.DataTree.from_dict({"sweep_0": scene.sweep, "sweep_1": poor}))]
    assert offsets[1] == pytest.approx(OFFSET, abs=3)
    assert cleaned(poor)[0].offset_error > 2.5


@pytest.mark.parametrize(("gate_m", "gates"), [(15.0, 2400), (1000.0, 60), (4800.0, 14)])
def test_cells_are_kept_at_any_gate_length(gate_m, gates):
    scene = Scene(SceneSettings(band="C", seed=4, rays=16 if gates > 999 else 120, gates=gates, gate_m=gate_m))
    [clean] = cleaned(scene.sweep)
    cells = scene.scored & (scene.truth.DBZH.values > 40)
    assert clean.echo[cells].mean() > 0.97
    assert np.nanquantile(np.abs(clean.phase - scene.truth.PHIDP.values)[cells], 0.99) < 20


def test_a_blocked_beam_keeps_its_phase():
    settings = SceneSettings(seed=3, rays=96, gates=256, gate_m=150.0, noise_dbz_at_10km=-35.0)
    scene = Scene(dataclasses.replace(settings, blocked_sector=(0, 180), blockage_db=20.0))
    [clean] = cleaned(scene.sweep)
    assert clean.echo[scene.scored & (scene.truth.KDP.values > 1)].mean() > 0.98


def test_a_frequency_outside_our_bands_is_reported(scene):
    result = bayeskdp.estimate(scene.sweep.assign_coords(frequency=[35.3e9]), method="moving-average")
    assert "35.3 GHz (Ka band)" in notes(result)


def test_phase_that_the_model_cannot_follow_is_flagged_and_widened(scene, params, plain):
    waves = 4 * np.sin(2 * np.pi * scene.km / 5 + 2.1 * np.arange(len(scene.azimuth))[:, None]) * (scene.km > 5)
    where = scene.sector(100, 200)
    result = bayeskdp.estimate(scene.shifted(waves * where), params)
    flagged = result.KDP_FLAG.values & Flag.MISFIT > 0
    assert flagged[where & scene.scored].mean() > 5 * flagged[~where & scene.scored].mean()
    assert np.nanmedian((result.KDP_SD / plain.KDP_SD).values[flagged]) > 1.5
    assert "does not fit the model" in notes(result)
    assert "does not fit the model" not in notes(plain)


@pytest.mark.parametrize("stored_level", [True, False])
def test_a_scan_that_disagrees_with_its_parameters_says_so(scene, params, plain, stored_level):
    values = {name: x for name, x in params.values.items() if stored_level or "roughness" not in name}
    result = bayeskdp.estimate(scene.shifted(scene.noise(5)), dataclasses.replace(params, values=values))
    assert "disagrees with its parameters" in notes(result)
    assert "disagrees" not in notes(plain)
    assert scene.errors(result)[2] > 0.7
