"""Scans stacked along time, as in a Zarr archive."""

import json

import dask
import numpy as np
import pytest
import xarray as xr

import bayeskdp
from bayeskdp.cli import main
from bayeskdp.io.scan import as_scan, open_scans
from bayeskdp.io.stacks import map_scans

WINDOW = {"method": "moving-average"}
TIMES = np.datetime64("2024-06-01T12:00", "ns") + np.arange(3) * np.timedelta64(5, "m")


@pytest.fixture(scope="module")
def scans():
    storms = [bayeskdp.simulate_storm(seed=seed, rays=8, gates=120, gate_m=250).measured for seed in range(3)]
    sweeps = [storm["sweep_0"].to_dataset(inherit=False) for storm in storms]
    return [x.assign_coords(time=x.time - x.time.min() + time) for x, time in zip(sweeps, TIMES, strict=True)]


def stacked(scans, dim="volume_time"):
    return xr.concat(scans, dim, data_vars="all", coords="different", compat="equals").assign_coords({dim: TIMES})


@pytest.fixture
def archive(scans, tmp_path):
    root = xr.Dataset(coords={"latitude": 50.0, "longitude": 7.0, "altitude": 100.0, "frequency": [9.4e9]})
    tree = xr.DataTree.from_dict({"/": root, "sweep_0": stacked(scans), "sweep_1": stacked(scans[::-1])})
    tree.to_zarr(tmp_path / "archive.zarr", consolidated=False, zarr_format=2)
    return tmp_path / "archive.zarr"


def forbidden(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_an_archive_stays_lazy_and_each_scan_gets_its_own_result(scans, archive, tmp_path, name):
    stack = bayeskdp.open_radar(archive)
    with dask.config.set(scheduler=forbidden):
        result = bayeskdp.estimate(stack, **WINDOW)
    bayeskdp.write_radar(result, tmp_path / name)
    read = bayeskdp.open_radar(tmp_path / name)
    assert read["sweep_0"].KDP_EST.chunks[0] == (1, 1, 1)
    np.testing.assert_array_equal(read["sweep_1"].volume_time, TIMES)
    for index, scan in enumerate(scans):
        volume = xr.DataTree.from_dict({"/": stack.to_dataset(), "sweep_0": scan, "sweep_1": scans[2 - index]})
        alone = bayeskdp.estimate(volume, **WINDOW)["sweep_0"]
        found = json.loads(read["sweep_0"].bayeskdp_detected.values[index])
        assert found["offset"] == json.loads(alone.attrs["bayeskdp_detected"])["offset"]
        for field in ("KDP_EST", "PIA", "KDP_FLAG", "DBZH"):
            np.testing.assert_allclose(read["sweep_0"][field][index], alone[field], rtol=1e-5)


def test_a_stack_in_memory_gives_a_result_in_memory_and_a_picture(scans):
    dim = "time"
    stack = stacked([scan.drop_vars("time") for scan in scans], dim).transpose("range", ...)
    result = bayeskdp.estimate(stack, band="X", **WINDOW)
    assert not result.KDP_EST.chunks
    np.testing.assert_array_equal(result.KDP_EST[2], bayeskdp.estimate(scans[2], band="X", **WINDOW).KDP_EST)
    with pytest.warns(bayeskdp.RadarWarning, match=f"first of 3 scans.*{dim}"):
        assert bayeskdp.plot_result(result).axes


def test_writing_computes_one_scan_at_a_time_and_each_once(archive, tmp_path):
    done, batches = [], []

    def work(scan):
        if not scan["sweep_0"].DBZH.chunks:
            done.append(scan)
        scan = scan.map_over_datasets(lambda x: x.assign(KDP_EST=x.DBZH + 1, PIA=x.DBZH + 2) if "DBZH" in x else x)
        scan.attrs["bayeskdp_notes"] = "[]"
        return scan

    def counting(*args, **options):
        before, values = len(done), dask.get(*args, **options)
        batches.append(len(done) - before)
        return values

    result = map_scans(work, bayeskdp.open_radar(archive), "volume_time")
    with dask.config.set(scheduler=counting):
        bayeskdp.write_radar(result, tmp_path / "out.zarr", packed=True)
    assert (max(batches), sum(batches)) == (1, 3)


def test_a_fit_is_given_each_scan(scans, archive):
    seen = [
        x.sweeps["sweep_0"].PHIDP
        for x in open_scans([bayeskdp.open_radar(archive)], sweep=0, band=None, overrides=None)
    ]
    np.testing.assert_array_equal(seen, [scan.PHIDP for scan in scans])


def test_formats_of_one_scan_get_a_file_each(archive, tmp_path, capsys):
    def run(name):
        flags = "--method moving-average --sweep 0 --fields KDP,DBZH --as-kdp --packed --site 35,-86,500"
        with pytest.raises(SystemExit) as stop:
            main(["estimate", str(archive), "-o", str(tmp_path / "out" / name), *flags.split()])
        return stop.value.code

    assert run("scan.h5") == 2 and "put {time} in the name" in capsys.readouterr().err
    assert run("{time}.h5") == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [f"20240601T12{x:02}00.h5" for x in (0, 5, 10)]
    last = bayeskdp.open_radar(tmp_path / "out" / "20240601T121000.h5")
    assert last.latitude == 35 and "ZDR" not in last["sweep_0"] and "offset" in last["sweep_0"].bayeskdp_detected
    alone = bayeskdp.estimate(bayeskdp.open_radar(archive).isel(volume_time=2).compute(), **WINDOW)
    np.testing.assert_allclose(last["sweep_0"].KDP, alone["sweep_0"].KDP_EST, atol=0.002)


@pytest.mark.parametrize("format", ["cfradial1", "odim"])
def test_a_sweep_that_one_scan_lacks_is_left_out_of_its_file(scans, tmp_path, format):
    gap = stacked(scans).isel(volume_time=[0, 2]).reindex(volume_time=TIMES)
    later = gap.assign_coords(time=gap.time + np.timedelta64(1, "m"))
    tree = xr.DataTree.from_dict({"sweep_0": stacked(scans), "sweep_1": later})
    bayeskdp.write_radar(tree, tmp_path / "{time}.x", format=format)
    read = [bayeskdp.open_radar(path) for path in sorted(tmp_path.glob("*.x"))]
    assert [len(scan.children) for scan in read] == [2, 1, 2]
    np.testing.assert_array_equal(read[1]["sweep_0"].PHIDP, scans[1].PHIDP)
    bayeskdp.write_radar(gap.isel(volume_time=1), tmp_path / "empty", format=format)
    assert bayeskdp.open_radar(tmp_path / "empty")["sweep_0"].PHIDP.isnull().all()


@pytest.mark.parametrize("is_stack", [True, False])
def test_sweeps_under_a_group_for_the_scan_strategy(scans, tmp_path, is_stack):
    sweep, site = stacked(scans) if is_stack else scans[0], xr.Dataset(coords={"latitude": 50.0})
    tree = xr.DataTree.from_dict({"VCP-212": site, "VCP-212/sweep_0": sweep})
    tree.to_zarr(store := tmp_path / "a.zarr", consolidated=False, zarr_format=2)
    for read in (bayeskdp.open_radar(store), as_scan(tree)):
        np.testing.assert_array_equal(read["sweep_0"].PHIDP, sweep.PHIDP)
        assert read["latitude"] == 50
    tree["VCP-35"] = tree["VCP-212"].copy()
    with pytest.raises(bayeskdp.InputError, match="VCP-212, VCP-35"):
        as_scan(tree)
