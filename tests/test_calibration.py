from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster
from numpyro import handlers
from scipy.stats import multivariate_normal

from bayeskdp.calibration.model import Evidence, calibration_model
from bayeskdp.calibration.reading import Reading, read_sweeps
from bayeskdp.calibration.run import calibrate
from bayeskdp.calibration.sectors import mean_phase
from bayeskdp.calibration.series import Series, find_changes
from bayeskdp.calibration.summary import summarise_scan
from bayeskdp.calibration.unknowns import UNKNOWNS, WEATHER
from bayeskdp.cli import main
from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.io.identity import radar_name
from bayeskdp.io.reading import open_radar
from bayeskdp.io.writing import write_radar
from bayeskdp.physics.drops import rain_table, size_index
from bayeskdp.quality.correction import correction_for, load_calibration
from bayeskdp.simulation.settings import VolumeSettings
from bayeskdp.simulation.volume import simulate_volume

SMALL = VolumeSettings(band="C", rays=60, gates=200, gate_m=250.0, pulses=24, elevations=(1.0,), freezing_level_km=3.5)
FAULTY = replace(
    SMALL,
    rays=120,
    elevations=(1.0, 6.0),
    z_bias_db=-3.0,
    zdr_bias_db=0.5,
    blocked_sector=(330.0, 30.0),
    blockage_db=7.0,
    offset_swing=4.0,
)
UNSEEN = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


def shifted(scan, **decibels):
    return scan.map_over_datasets(lambda x: x.assign({k: x[k] + db for k, db in decibels.items() if k in x}))


@pytest.fixture(scope="module")
def faulty():
    return simulate_volume(FAULTY)


@pytest.fixture(scope="module")
def folder(faulty, tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")
    write_radar(faulty.measured, folder / "scan.nc")
    with pytest.raises(SystemExit, match="0"):
        main(["calibrate", str(folder / "scan.nc"), "-o", str(folder)])
    return folder


def test_the_biases_blockage_and_system_phase_of_a_simulated_radar_are_found(faulty, folder):
    found, truth = xr.load_dataset(folder / "calibration.nc"), faulty.truth
    for name, widest in (("z_bias", 2.5), ("zdr_bias", 0.4)):
        assert found[f"{name}_lower"] < truth.attrs[name] < found[f"{name}_upper"] < found[f"{name}_lower"] + widest
    assert float(found.blockage.sel(elevation=1.0).roll(azimuth=25)[:50].median()) == pytest.approx(7, abs=1.5)
    assert found.blockage.sel(elevation=1.0, azimuth=slice(40, 320)).max() == 0
    assert np.abs(found.system_phase - truth.SYSTEM_PHASE[0].interp(azimuth=found.sector)).median() < 0.5


def test_the_report_opens_with_what_to_do(folder):
    verdict = xr.load_dataset(folder / "calibration.nc").verdict
    page = (folder / "report.html").read_text(encoding="utf-8")
    headline = verdict.splitlines()[0]
    assert "dB to Z and subtract 0." in headline
    assert "not converged" not in verdict
    assert page.index("Calibration of Simulated C-band radar") < page.index(headline) < page.index("<img")


def test_a_stored_calibration_takes_the_biases_and_the_blockage_out(faulty, folder):
    sweep = read_sweeps(faulty.measured, Reading())[0]
    corrected = correction_for(load_calibration(folder), faulty.measured).apply(sweep)
    truth = faulty.truth.isel(sweep=0)
    z_error = (corrected.reflectivity + truth.PIA - truth.DBZH).where(truth.scored)
    assert abs(z_error.where(truth.BLOCKAGE == 0).mean()) < 0.8
    assert abs(z_error.where((truth.BLOCKAGE > 0) & (truth.azimuth > 180)).median()) < 1.5  # where enough rain fell
    assert abs((corrected.zdr + truth.PIDA - truth.ZDR).where(truth.scored).mean()) < 0.15


def test_the_command_applies_a_calibration_and_never_writes_over_it(faulty, folder, tmp_path, capsys):
    write_radar(faulty.measured, tmp_path / "scan.nc")

    def status(output, *options):
        with pytest.raises(SystemExit) as stop:
            main(["estimate", str(tmp_path / "scan.nc"), "-o", str(output), "--method", "moving-average", *options])
        return stop.value.code

    assert status(folder / "calibration.nc", "--calibration", str(folder)) == 2
    assert "input" in capsys.readouterr().err
    assert status(tmp_path / "plain.nc") == status(tmp_path / "right.nc", "--calibration", str(folder)) == 0
    plain, right = (open_radar(tmp_path / f"{name}.nc")["sweep_0"] for name in ("plain", "right"))
    np.testing.assert_array_equal(plain["DBZH"], right["DBZH"])
    for name, bias, error in (("DBZH_CORR", "z_bias", 0.8), ("ZDR_CORR", "zdr_bias", 0.15)):
        assert float((plain[name] - right[name]).median()) == pytest.approx(faulty.truth.attrs[bias], abs=error)


def test_a_calibration_is_refused_for_another_radar_and_a_scan_is_no_calibration(folder):
    elsewhere = simulate_volume(replace(SMALL, rays=4, east_km=30.0)).measured
    with pytest.raises(InputError, match="another site"):
        correction_for(load_calibration(folder), elsewhere)
    with pytest.raises(InputError, match="not from one radar"):
        calibrate([open_radar(folder / "scan.nc"), elsewhere])
    for name in ("scan.nc", "report.html", "missing.nc"):
        with pytest.raises(InputError, match=name):
            load_calibration(folder / name)


@pytest.mark.parametrize("weather", [{"rain_factor": 1e-6}, {"freezing_level_km": -1.0, "weather": "stratiform"}])
def test_without_rain_the_bias_of_z_is_unknown(weather):
    found = calibrate(simulate_volume(replace(SMALL, z_bias_db=2.0, **weather)).measured)
    assert np.isnan([found.z_bias, found.z_bias_lower, found.z_bias_upper]).all()
    assert "z_bias" not in found["posterior"].data_vars
    assert not found.blockage.size
    assert "unknown" in found.verdict.splitlines()[0]


def test_a_vertical_sweep_alone_gives_the_bias_of_zdr():
    found = calibrate(simulate_volume(replace(SMALL, elevations=(90.0,), gates=40, zdr_bias_db=-0.6)).measured)
    assert -0.7 < found.zdr_bias_lower < -0.6 < found.zdr_bias_upper < -0.5
    assert np.isnan(found.z_bias)


def test_a_step_in_a_series_on_a_cluster_is_found_at_its_scan_and_a_bad_file_is_left_out(tmp_path):
    for number in range(6):
        settings = replace(SMALL, seed=number, minutes=5.0 * number, z_bias_db=-2.0 * (number >= 4))
        write_radar(scan := simulate_volume(settings).measured, tmp_path / f"{9 - number}.nc")
    (tmp_path / "notes.txt").write_text("no radar")
    with (
        LocalCluster(n_workers=1, processes=False, host="127.0.0.1", protocol="tcp://", **UNSEEN) as cluster,
        pytest.warns(RadarWarning, match=r"left out .*notes\.txt"),
    ):
        found = calibrate(tmp_path, tmp_path / "out", freezing_level_km=3.5, scheduler=cluster.scheduler_address)
    np.testing.assert_allclose(found.z_bias_jump, [0, 0, 0, 0, -2, 0], atol=0.5)
    assert found.verdict.startswith("Z fell by")
    assert "5.nc" in found.verdict
    assert correction_for(load_calibration(found), scan).z_bias == pytest.approx(-2, abs=0.7)


@pytest.mark.parametrize(
    ("course", "jumps", "drift"),
    [(np.zeros(60), [], 0), (np.linspace(0, 3, 60), [], 3), (-3.0 * (np.arange(60) // 3 == 7), [21, 24], 0)],
    ids=["steady", "drift", "wet radome"],
)
def test_changes_are_told_from_noise(course, jumps, drift):
    bias = course + np.random.default_rng(0).normal(0, 0.3, 60)
    bias[[5, 40]] = np.nan
    changes = find_changes(Series(bias, np.full(60, 0.3), np.full(60, 0.5)), np.arange(60) / 12, 1.0)
    assert np.flatnonzero(changes.jump).tolist() == jumps
    assert changes.drift[30] == pytest.approx(drift, abs=0.4)


def test_a_system_phase_on_the_fold_stays_on_one_turn():
    phase = mean_phase(np.array([[359.0, 1.0, np.nan], [1.0, 3.0, np.nan]]), np.array([[1, 1, np.nan]] * 2), 360.0)
    np.testing.assert_allclose(phase.degrees, [360, 362, np.nan])


def test_a_phase_that_the_radar_has_smoothed_gives_no_bias_of_z(data_dir):
    scan = open_radar(sorted((data_dir / "real").glob("2019102108240900*")), sweep=0)
    assert "needs the raw phase" in calibrate(scan).verdict


def test_the_drops_of_another_day_are_no_jump():
    series = Series(np.repeat([0.0, 1.3], 5), np.full(10, 0.2), np.full(10, 0.5))
    assert find_changes(series, np.arange(10) / 12, 1.0).jump.any()
    assert not find_changes(series, np.arange(10) / 12 + np.repeat([0, 200], 5), 1.0).jump.any()


def test_the_model_integrates_each_scans_own_biases_out_exactly():
    rng = np.random.default_rng(0)
    matrix, values = np.triu(rng.normal(size=(3, 2, len(UNKNOWNS)))), rng.normal(size=(3, 2))
    point = {"radar": rng.normal(size=2), "scatter": np.array([0.8, 1.7]), "weather": rng.normal(size=len(WEATHER))}
    evidence = Evidence(matrix, values, np.ones((3, 2)), np.eye(len(WEATHER)), np.zeros(len(WEATHER)))
    trace = handlers.trace(handlers.substitute(calibration_model, point | {"mean_noise": np.zeros(2)})).get_trace(
        evidence
    )

    means, effects = matrix @ np.concatenate([point["radar"], point["weather"]]), matrix[..., :2] * point["scatter"]
    covariances = np.eye(2) + effects @ effects.mT
    density = sum(map(multivariate_normal.logpdf, values, means, covariances)) + 3 * np.log(2 * np.pi)
    own = point["scatter"] * (effects.mT @ np.linalg.solve(covariances, (values - means)[..., None]))[..., 0]
    assert float(trace["scans"]["fn"].log_factor) == pytest.approx(density, rel=1e-4)
    np.testing.assert_allclose(trace["bias"]["value"], point["radar"] + own.mean(axis=0), rtol=1e-4)


def test_a_scan_without_zdr_and_impossible_options_are_named(faulty):
    with pytest.raises(InputError, match="no Zdr"):
        calibrate(faulty.measured.map_over_datasets(lambda x: x.drop_vars("ZDR", errors="ignore")))
    for option in ({"band": "K"}, {"workers": 0}, {"seed": -1}):
        with pytest.raises(InputError, match=next(iter(option))):
            calibrate(faulty.measured, **option)
    with pytest.raises(InputError, match="no scan"):
        calibrate([])


@pytest.mark.parametrize(
    ("attrs", "name"),
    [
        ({"instrument_name": "12345"}, "the radar at 33.70°S 151.21°E"),
        ({"instrument_name": "None", "source": "NOD:caxah,PLC:Albert Head BC"}, "Albert Head BC"),
        ({"instrument_name": "Corozal, Radar"}, "Corozal"),
    ],
)
def test_a_radar_gets_a_name_that_means_something(attrs, name):
    assert radar_name(xr.Dataset(coords={"latitude": -33.7, "longitude": 151.21}, attrs=attrs)) == name


def test_a_bias_added_to_a_real_scan_moves_the_answer_by_as_much(data_dir):
    scan = open_radar(data_dir / "real" / "2014-08-10--182000.ppi.mvol")
    plain, biased = (summarise_scan(x, Reading()) for x in (scan, shifted(scan, DBZH=3.0, ZDR=0.5)))
    moved = biased.equations.solve(biased.centre)[0][:2] - plain.equations.solve(plain.centre)[0][:2]
    assert (np.abs(moved - [3.0, 0.5]) < [0.1, 0.05]).all()


@pytest.mark.parametrize("band", "SCX")
def test_z_and_zdr_of_measured_drops_give_their_kdp(data_dir, band):
    drops = xr.load_dataset(data_dir / "drops" / "bnfldquantsM1.c1.20250619.000000.nc")
    names = "reflectivity_factor", "differential_reflectivity", "specific_differential_phase"
    dbz, zdr, kdp = (drops[f"{name}_{band.lower()}band20c"].values for name in names)
    rain = (dbz > 30) & (zdr < 2.4)
    table, sizes = rain_table(band), size_index(np.arange(60.0))
    log_ratio = np.interp(zdr[rain], table.zdr.at(sizes, 20.0), table.log_kdp.at(sizes, 20.0))
    predicted = 10 ** (0.1 * dbz[rain]) * np.exp(log_ratio)
    assert abs(10 * np.log10(predicted.sum() / kdp[rain].sum())) < 0.85  # the 90% interval of the drop shapes
