"""The defects of real radars, painted on simulated weather as in the study of experiments/defects.py."""

import dataclasses
import json

import numpy as np
import pytest
import xarray as xr

import bayeskdp
from bayeskdp.io.scan import open_scan
from bayeskdp.preparation import Needs, prepare
from bayeskdp.quality.flags import Flag
from bayeskdp.simulation.settings import SceneSettings
from experiments import painting
from experiments.defects import KINDS, SCENES, Case, clean_params, faults, share_held
from experiments.painting import Damaged, canvas_of

pytestmark = pytest.mark.filterwarnings("ignore::bayeskdp.RadarWarning")

SCENE = "x_light"
OFFSET = SCENES[SCENE].offset


@pytest.fixture(scope="module")
def canvas():
    return canvas_of(SCENES[SCENE])


@pytest.fixture(scope="module")
def params():
    return clean_params(SCENE)


@pytest.fixture(scope="module")
def plain(canvas, params):
    return bayeskdp.estimate(canvas.sweep, params)


@pytest.fixture(scope="module")
def sound_runs():
    return {}


def cleaned(data):
    return [prepared.clean for prepared in prepare(open_scan(data), Needs()).values()]


def notes(result):
    return " ".join(json.loads(result.attrs["bayeskdp_notes"]))


CASES = [
    ("kdp_under_the_phases_name", {}),
    ("height_named_z", {}),
    ("no_data_as_a_value", {"top": True}),
    ("no_data_as_a_value", {"top": False}),
    ("z_missing", {"first": 30, "width": 120}),
    ("top_down_volume", {"kdp": -0.5, "first": 60, "elevation": 20}),
    ("vertical_sweep", {}),
    ("radome_panels", {"degrees": 4, "panels": 6, "turn": 0}),
    ("pulse_change", {"degrees": 5, "km": 15}),
    ("pulse_change", {"degrees": -7, "km": 21}),
    ("smoothed_phase", {"km": 1.2}),
    ("zdr_drifted", {"db": 1.0}),
    ("zdr_drifted", {"db": -1.5}),
    ("rhohv_scaled", {"factor": 0.7}),
    ("other_band", {"ghz": 35.3}),
    ("insects", {"km": 14, "degrees": 50, "zdr": 6}),
    ("second_trip", {"degrees": 80, "km": 22, "first": 40, "dbz": 34}),
    ("second_trip", {"degrees": -60, "km": 15, "first": 40, "dbz": 34}),
    ("interference", {"degrees": 70, "rays": [20, 21, 60, 90, 91, 92]}),
    ("injected_signal", {"degrees": 60, "km": 36.5, "length_km": 3}),
    ("wind_farm", {"first": 150, "km": 20, "dbz": 45, "share": 0.5, "rhohv": 0.9, "scatter": 20}),
    ("filtered_clutter", {"first": 200, "km": 19, "degrees_per_km": 35}),
]


@pytest.mark.parametrize(("kind", "sizes"), CASES, ids=[kind for kind, _ in CASES])
def test_a_defect_meets_its_demand(kind, sizes, sound_runs):
    assert faults(Case(kind, SCENE, sizes), sound_runs=sound_runs) == []


def test_the_study_fails_a_defect_that_nothing_can_repair(monkeypatch, sound_runs):
    ruin = KINDS["height_named_z"]._replace(paint=lambda c: Damaged(c.painted(phase=c.phase + 0.5 * c.km)))
    monkeypatch.setitem(KINDS, "ruin", ruin)
    assert any("PHIDP holds" in fault for fault in faults(Case("ruin", SCENE, {}), sound_runs=sound_runs))


VARIANTS = {
    "linear Z": lambda c: c.sweep.drop_vars("DBZH").assign(ZH=(10 ** (c.sweep.DBZH / 10)).drop_attrs()),
    "RHOHV zero in a sector": lambda c: c.painted(c.sector(30, 60), RHOHV=0.0),
    "Z zero in a sector": lambda c: c.painted(c.sector(30, 120), DBZH=0.0),
    "Z missing at scattered gates": lambda c: c.painted(c.noise(1) > 1.3, DBZH=np.nan),
    "Zdr missing in a sector": lambda c: c.painted(c.sector(100, 100), ZDR=np.nan),
    "Zdr 3 dB high": lambda c: c.painted(ZDR=c.sweep.ZDR.values + 3),
    "offset jumps in azimuth": lambda c: c.painted(phase=c.phase + 14.0 * (c.azimuth > 200)),
    "junk first gate": lambda c: c.painted(phase=c.phase + 25.0 * (c.km < 0.1)),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_clean_phase_is_not_moved_by(variant, canvas):
    [sound], [clean] = cleaned(canvas.sweep), cleaned(VARIANTS[variant](canvas))
    assert clean.echo[canvas.scored].mean() > 0.97
    assert np.quantile(np.abs(clean.rough - sound.rough)[canvas.scored], 0.95) < 1.5


@pytest.mark.parametrize(
    ("paint", "flag"),
    [
        (lambda c: painting.second_trip(c, 110, 36, 40, 34), Flag.FOREIGN_PHASE),
        (lambda c: painting.interference(c, -50, range(40, 45)), Flag.INTERFERENCE),
        (lambda c: painting.injected_signal(c, 60, 20, 4), Flag.INTERFERENCE),
    ],
    ids=["second trip at the end", "wide spoke", "test signal midway"],
)
def test_foreign_echo_is_flagged_and_is_not_dry(canvas, params, plain, paint, flag):
    sweep, touched = paint(canvas)
    result = bayeskdp.estimate(sweep, params)
    flags = result.KDP_FLAG.values
    assert (flags[touched] & flag).any()
    assert not (plain.KDP_FLAG.values & flag).any()
    lost = (flags & flag > 0) & (flags & Flag.NO_ESTIMATE > 0) & (canvas.truth.RAIN_RATE.values > 2)
    assert np.mean(flags[lost] & Flag.NOT_MEASURED > 0) > 0.95
    assert np.nanquantile((result.PIA - plain.PIA).values[touched], 0.98) < 1.5


@pytest.mark.parametrize(("degrees", "zdr"), [(50.0, 6.0), (-30.0, 4.5), (12.0, 7.0)])
def test_insects_set_no_offset(canvas, degrees, zdr):
    [clean], near = cleaned(painting.insects(canvas.dry_within(14), 14, degrees, zdr).scan), canvas.km[0] < 14
    assert clean.offset == pytest.approx(OFFSET, abs=1.5)
    assert clean.used[:, near].mean() < 0.02
    assert (clean.flags[:, near] & Flag.BIOLOGICAL > 0).mean() > 0.9


@pytest.mark.parametrize("blank", [np.nan, -32.0, 20.0])
def test_an_empty_or_constant_z_is_missing(canvas, blank):
    result = bayeskdp.estimate(canvas.painted(DBZH=blank), method="moving-average")
    assert "reflectivity_field" not in json.loads(result.attrs["bayeskdp_detected"])
    assert "PIA" not in result


@pytest.mark.parametrize(
    ("paint", "words"),
    [
        (lambda c: painting.smoothed_phase(c, 1.2).scan, "smoothed already"),
        (lambda c: painting.smoothed_phase(c, 3.0).scan, "smoothed already"),
        (lambda c: painting.rhohv_scaled(c, 0.7).scan, "RHOHV reaches 0.70"),
        (lambda c: c.painted(phase=c.noise(40), RHOHV=0.6 * c.sweep.RHOHV.values), "RHOHV is faulty"),
    ],
)
def test_the_user_is_told(canvas, plain, paint, words):
    assert words in " ".join(prepare(open_scan(paint(canvas)), Needs())[""].notes)
    assert words not in notes(plain)


def test_a_sweep_with_little_rain_takes_the_offset_of_its_volume(canvas):
    speck = np.where(canvas.sector(10, 4, 10, 12.1), 30 + canvas.noise(6), np.nan)
    poor = canvas.painted(phase=speck, RHOHV=0.9 + canvas.noise(0.01))
    offsets = [x.offset for x in cleaned(xr.DataTree.from_dict({"sweep_0": canvas.sweep, "sweep_1": poor}))]
    assert offsets[1] == pytest.approx(OFFSET, abs=3)
    assert cleaned(poor)[0].offset_error > 2.5


def test_clear_air_on_many_rays_does_not_make_the_offset_sure(canvas):
    own_phase = 5.0
    near = (canvas.km < 15) & np.ones_like(canvas.scored)
    phase = np.where(near, own_phase + canvas.noise(3), np.nan)
    rhohv = np.where(near, 0.93 + canvas.noise(0.005), np.nan)
    [clean] = cleaned(canvas.painted(phase=phase, DBZH=canvas.noise(2) - 10, RHOHV=rhohv))
    assert clean.used[near].mean() > 0.5
    assert abs(clean.offset - OFFSET) < 1.645 * clean.offset_error


@pytest.mark.parametrize(("gate_m", "gates"), [(15.0, 2400), (1000.0, 60), (4800.0, 14)])
def test_cells_are_kept_at_any_gate_length(gate_m, gates):
    canvas = canvas_of(SceneSettings(band="C", seed=4, rays=16 if gates > 999 else 120, gates=gates, gate_m=gate_m))
    [clean] = cleaned(canvas.sweep)
    cells = canvas.scored & (canvas.truth.DBZH.values > 40)
    assert clean.echo[cells].mean() > 0.97
    assert np.nanquantile(np.abs(clean.phase - canvas.truth.PHIDP.values)[cells], 0.99) < 20


@pytest.mark.parametrize("band", ["X", "C", "S"])
def test_a_blocked_beam_keeps_its_phase(band):
    settings = SceneSettings(seed=3, band=band, rays=96, gates=256, gate_m=150.0, noise_dbz_at_10km=-35.0)
    canvas = canvas_of(dataclasses.replace(settings, blocked_sector=(0, 180), blockage_db=20.0))
    [clean] = cleaned(canvas.sweep)
    assert clean.echo[canvas.scored & (canvas.truth.KDP.values > 1)].mean() > 0.98


def with_waves(canvas, degrees, wave_km):
    waves = degrees * np.sin(2 * np.pi * canvas.km / wave_km + 2.1 * np.arange(len(canvas.azimuth))[:, None])
    where = canvas.sector(100, 100, 5)
    return canvas.painted(where, canvas.phase + waves), where


@pytest.mark.parametrize("degrees", [4, 8])
@pytest.mark.parametrize("wave_km", [5, 10])
def test_the_interval_holds_under_waves_of_phase(canvas, params, degrees, wave_km):
    sweep, where = with_waves(canvas, degrees, wave_km)
    assert share_held(canvas, bayeskdp.estimate(sweep, params), "KDP", where & canvas.scored) > 0.87


def test_phase_that_the_model_cannot_follow_is_flagged_and_widened(canvas, params, plain):
    sweep, where = with_waves(canvas, 4, 10)
    result = bayeskdp.estimate(sweep, params)
    flagged = result.KDP_FLAG.values & Flag.MISFIT > 0
    assert flagged[where & canvas.scored].mean() > 5 * flagged[~where & canvas.scored].mean()
    assert np.nanmedian((result.KDP_SD / plain.KDP_SD).values[flagged]) > 1.5
    assert "does not fit the model" in notes(result)
    assert "does not fit the model" not in notes(plain)


@pytest.mark.parametrize("stored_level", [True, False])
def test_a_scan_that_disagrees_with_its_parameters_says_so(canvas, params, plain, stored_level):
    values = {name: x for name, x in params.values.items() if stored_level or "roughness" not in name}
    noisier = canvas.painted(phase=canvas.phase + canvas.noise(5))
    result = bayeskdp.estimate(noisier, dataclasses.replace(params, values=values))
    assert "disagrees with its parameters" in notes(result)
    assert "disagrees" not in notes(plain)
    estimated = canvas.scored & np.isfinite(result.KDP_EST.values)
    assert estimated.sum() > 0.95 * canvas.scored.sum()
    assert min(share_held(canvas, result, name, estimated) for name in ("KDP", "PHIDP")) > 0.7
