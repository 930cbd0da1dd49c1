import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from xradar.io.backends.iris import IrisRawFile

from bayeskdp.core.errors import InputError
from bayeskdp.io import reading
from bayeskdp.io.extract import NoPhaseError, extract_sweep
from bayeskdp.io.readers import with_xradar
from bayeskdp.io.reading import open_radar
from bayeskdp.io.scans import group_scans
from bayeskdp.io.writing import write_radar

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:xradar", "ignore::bayeskdp.RadarWarning")

# File pattern: band, phase field, and the share of the first sweep that has no phase.
SCANS = {
    "2014-08-10*": ("X", "PHIDP", 0.0),
    "example_uf*": ("X", "UPHIDP", 0.0),
    "example_rays*": ("C", "differential_phase", 0.0),
    "20231127*": ("X", "uPhiDP", 0.30),
    "caxah*": ("X", "UPHIDP", 0.71),
    "Z__C_RJTD*": ("C", "PSIDP", 0.09),
    "MLL*": ("C", "uncorrected_differential_phase", 0.81),
    "cor-main*": ("C", "PHIDP", 0.83),
    "SUR*": ("C", "PHIDP", 0.53),
    "KLBB*": ("S", "PHIDP", 0.84),
    "MC3E*": ("S", "UPHIDP", 0.80),
}


def open_files():
    targets = []
    for link in Path("/dev/fd").glob("*"):
        with suppress(OSError):
            targets.append(os.fspath(link.readlink()))
    return " ".join(targets)


@pytest.mark.parametrize("pattern", SCANS)
def test_scan_is_read_and_means_the_same_after_writing(real_files, tmp_path, pattern):
    paths = real_files(pattern)
    tree = open_radar(paths, sweep=0)
    assert not any(path.name.removesuffix(".gz") in open_files() for path in paths)
    sweep = extract_sweep(tree["sweep_0"].to_dataset())
    band, field, empty = SCANS[pattern]
    assert (sweep.band, sweep.detected["phase_field"]) == (band, field)
    assert np.isnan(sweep.phase).mean() == pytest.approx(empty, abs=0.01)
    assert np.nanmax(sweep.reflectivity) > 40
    assert sweep.snr is None or 40 < np.nanmax(sweep.snr) < 100
    for format in ("cfradial2", "cfradial1", "odim"):
        write_radar(tree, tmp_path / format, format=format)
        again = extract_sweep(open_radar(tmp_path / format)["sweep_0"].to_dataset())
        assert again.detected | {"nodata": ""} == sweep.detected | {"nodata": ""}
        np.testing.assert_array_equal(again.phase, sweep.phase)
        np.testing.assert_array_equal(again.reflectivity, sweep.reflectivity)


@pytest.mark.parametrize(
    "pattern", ["2014-08-10*", "*uPhiDP.vol", "cor-main*", "KLBB*", "MC3E*", "example_uf*", "*.npz"]
)
def test_truncated_files_are_refused(real_files, tmp_path, pattern):
    content = real_files(pattern)[0].read_bytes()
    (tmp_path / "cut").write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match=r"cut: .*truncated"):
        open_radar(tmp_path / "cut")


def test_refusals(real_files):
    with pytest.raises(InputError, match="vertically"):
        open_radar(real_files("sgpxsapr*"))
    with pytest.raises(NoPhaseError, match=r"DBZH, .*VRADH"):
        extract_sweep(open_radar(real_files("T_PAZA*"))["sweep_0"].to_dataset())
    with pytest.raises(InputError, match="one scan"):
        open_radar(real_files("*.mvol"))


def test_only_moment_files_are_grouped(real_files):
    groups = [group for group in group_scans(real_files("**/*")) if len(group) > 1]
    patterns = ("20191021*", "20231127*", "CASRA*", "TAG*", "Z__C_RJTD*", "klot_chunks/*")
    assert groups == [real_files(pattern) for pattern in patterns]


@pytest.mark.parametrize(
    ("pattern", "shape", "band"),
    [
        ("CASRA*", (720, 480), "S"),
        ("seatv*", (58, 480), "C"),
        ("TAG*", (360, 240), None),
        ("klot*/*", (720, 1832), "S"),
    ],
)
def test_dialects_chunks_and_pyarts_formats(real_files, pattern, shape, band):
    sweep = extract_sweep(open_radar(real_files(pattern)[::-1])["sweep_0"].to_dataset())
    assert (sweep.phase.shape, sweep.band) == (shape, band)
    assert 10 < np.nanmax(sweep.reflectivity) < 90 and np.nanmax(sweep.rhohv) > 0.95 and sweep.zdr is not None


def test_missing_chunks_and_a_missing_pyart_are_named(real_files, monkeypatch):
    first, _, *rest = real_files("klot*/*")
    with pytest.raises(InputError, match=r"chunk 2 .* missing"):
        open_radar([first, *rest])
    monkeypatch.setitem(sys.modules, "pyart", None)
    with pytest.raises(InputError, match=r"TAG.*EDGE.*arm_pyart"):
        open_radar(real_files("TAG*"))


def test_an_intact_file_that_the_reader_trips_on_is_not_called_damaged(real_files, monkeypatch):
    monkeypatch.setattr(reading, "read_with_xradar", lambda *_: [].get)
    with pytest.raises(InputError, match=r"CASRA.*rainbow reader of xradar \d.* does not support this file"):
        open_radar(real_files("CASRA*"))


def test_an_old_nexrad_archive_has_no_site(real_files):
    tree = open_radar(real_files("KHTX*"), sweep=0)
    assert np.isnan([tree.latitude, tree.longitude, tree.altitude]).all()
    assert tree["sweep_0"].sweep_fixed_angle == pytest.approx(0.5, abs=0.1)


def test_vertical_rays_are_one_sweep_at_their_time(real_files):
    [sweep] = reading.read_scan(real_files("sgpxsapr*")).children.values()
    assert sweep.sizes["azimuth"] == 360 and str(sweep.time.values.min()).startswith("2020-02-05T10:08:27")
    assert sweep["radar_echo_classification"].isnull().all()  # never written


@pytest.mark.filterwarnings("ignore:Py-ART's", "ignore::RuntimeWarning:pyart")
def test_each_iris_moment_is_on_the_ray_where_pyart_has_it(real_files):
    [path] = real_files("cor-main*")
    radar, sweep = pytest.importorskip("pyart").io.read(str(path)), open_radar(path, sweep=0)["sweep_0"]
    order = np.argsort(radar.get_azimuth(0))
    np.testing.assert_allclose(sweep.azimuth, radar.get_azimuth(0)[order], atol=0.01)
    for ours, theirs in (("DBZH", "reflectivity"), ("PHIDP", "differential_phase")):
        assert np.abs(radar.get_field(0, theirs)[order] - sweep[ours].values).max() < 0.01


def test_two_threads_read_iris_alike_and_leave_xradar_as_it_is(real_files, monkeypatch):
    [path] = real_files("cor-main*")
    usual, alone = dict(vars(IrisRawFile)), open_radar(path, sweep=9)
    load_sweep, both_reading = with_xradar.load_sweep, threading.Barrier(2, timeout=60)

    def load_together(*arguments):
        both_reading.wait()
        assert dict(vars(IrisRawFile)) == usual
        return load_sweep(*arguments)

    monkeypatch.setattr(with_xradar, "load_sweep", load_together)
    with ThreadPoolExecutor(2) as pool:
        for tree in pool.map(lambda _: open_radar(path, sweep=9), range(2)):
            xr.testing.assert_identical(tree, alone)
    assert dict(vars(IrisRawFile)) == usual


@pytest.mark.parametrize("pattern", ["caxah*", "seatv*"])
def test_odim_to_odim_keeps_what_where_and_how(real_files, tmp_path, pattern):
    [path] = real_files(pattern)
    write_radar(open_radar(path, sweep=0), tmp_path / "out.h5", fields="DBZH")
    with h5py.File(path) as given, h5py.File(tmp_path / "out.h5") as written:
        for group in ("what", "where", "how", "dataset1/what", "dataset1/where", "dataset1/how"):
            for key, value in given[group].attrs.items():
                if np.ndim(value) == 0:
                    assert written[group].attrs[key] == (value if isinstance(value, bytes) else pytest.approx(value))
        # The power of each ray is still on the ray that it belongs to.
        rays = [{(power, row.tobytes()) for power, row in powers_and_echo(file)} for file in (given, written)]
        assert rays[0] == rays[1]


def powers_and_echo(file):
    [z] = [x for x in file["dataset1"].values() if "data" in x and x["what"].attrs["quantity"] == b"DBZH"]
    return zip(file["dataset1/how"].attrs["TXpower"], z["data"][...] == z["what"].attrs["undetect"], strict=True)
