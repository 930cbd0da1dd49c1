"""Echo, measured and empty, and not measured: from the readers to the writers."""

import h5py
import numpy as np
import pytest
import shapely

from bayeskdp import area_mean, estimate, open_radar, write_radar
from bayeskdp.io.extract import extract_sweep
from bayeskdp.quality.flags import Flag

MOMENTS = ["PHIDP", "DBZH", "ZDR", "RHOHV"]


@pytest.fixture
def ppi(make_sweep):
    """Rain out to between 12 and 22 km of the 30, which thins out toward its far edge."""
    sweep = make_sweep(rays=120, gates=120)
    sweep["PHIDP"] = (sweep.PHIDP - np.linspace(0, 50, 120)).astype(np.float32).assign_attrs(units="degrees")
    sweep["DBZH"] = (27 + 0.1 * sweep.DBZH).assign_attrs(units="dBZ")  # a Z that jumps about would pass for clutter
    return blanked(sweep, sweep.range > 1.7e4 + 5e3 * np.sin(np.radians(sweep.azimuth)))


def blanked(sweep, where, names=MOMENTS):
    return sweep.assign({name: sweep[name].where(~where) for name in names})


def between(sweep, first, last):
    return ((sweep.azimuth - first) % 360 < last - first).broadcast_like(sweep.DBZH)


def as_odim(sweep, path, nodata, undetect):
    """As a radar's own file: one byte a gate of reflectivity, with 255 for no data and 0 for no echo."""
    write_radar(sweep[["PHIDP", "DBZH"]], path)
    with h5py.File(path, "r+") as file:
        del file["how"], file["dataset1/data2/data"]
        counts = np.rint(2 * np.nan_to_num(sweep.DBZH.values) + 64)
        file["dataset1/data2/data"] = np.select([nodata, undetect], [255, 0], counts).astype(np.uint8)
        file["dataset1/data2/what"].attrs.update(gain=0.5, offset=-32.0, nodata=255.0, undetect=0.0)
    return open_radar(path)["sweep_0"].to_dataset()


@pytest.mark.parametrize("sector", [(30, 33), (350, 380), (20, 320)])
def test_empty_rays_between_wet_ones_were_not_measured(ppi, sector):
    assert extract_sweep(ppi).unmeasured is None
    cut = between(ppi, *sector)
    np.testing.assert_array_equal(extract_sweep(blanked(ppi, cut)).unmeasured, cut)
    assert extract_sweep(blanked(ppi, cut, ["DBZH"])).unmeasured is None  # the phase still shows the rain


def test_the_rays_beside_a_lone_storm_are_dry(ppi):
    turn = np.radians(ppi.azimuth)
    outside = np.hypot(ppi.range * np.sin(turn) - 1.2e4, ppi.range * np.cos(turn)) > 7e3
    assert extract_sweep(blanked(ppi, outside)).unmeasured is None


def test_padding_in_azimuth_and_in_range_was_not_measured(ppi):
    dry = blanked(ppi, ppi.range > 500)
    padded = extract_sweep(dry.isel(azimuth=slice(50)).reindex(azimuth=dry.azimuth)).unmeasured
    assert padded[50:].all() and not padded[:50].any()
    longer = extract_sweep(ppi.isel(range=slice(60)).reindex(range=ppi.range)).unmeasured
    assert longer[:, 60:].all() and not longer[:, :60].any()


def test_odim_nodata_was_not_measured_unless_the_file_uses_it_for_dry_gates(ppi, tmp_path):
    hole = between(ppi, 90, 120) & (ppi.range > 1e4)
    sweep = blanked(ppi, hole)
    empty = sweep.DBZH.isnull().values
    np.testing.assert_array_equal(extract_sweep(as_odim(sweep, tmp_path / "a.h5", hole, empty)).unmeasured, hole)
    assert extract_sweep(as_odim(sweep, tmp_path / "b.h5", empty, empty)).unmeasured is None


def test_range_folded_gates_were_not_measured(ppi):
    folded = between(ppi, 90, 120) & (ppi.range > 1e4)
    sweep = blanked(ppi, folded)
    sweep["DBZH"] = sweep.DBZH.fillna(-33).where(~folded, -32.5).assign_attrs(no_echo_values=[-33, -32.5])
    np.testing.assert_array_equal(extract_sweep(sweep).unmeasured, folded)


def test_a_real_radars_blanked_sectors_were_not_measured(real_files):
    sweep = extract_sweep(open_radar(real_files("20231127*"), sweep=0)["sweep_0"].to_dataset())
    np.testing.assert_array_equal(sweep.unmeasured.all(axis=1), np.isnan(sweep.reflectivity).all(axis=1))


@pytest.mark.parametrize("fields", [None, "KDP_EST"])
def test_odim_output_has_undetect_where_it_is_dry_and_nodata_where_not_measured(ppi, tmp_path, fields):
    cut = between(ppi, 30, 60).values
    result = estimate(blanked(ppi, between(ppi, 30, 60)), method="moving-average", band="C")
    np.testing.assert_array_equal(result.KDP_FLAG.values & Flag.NOT_MEASURED > 0, cut)
    write_radar(result, tmp_path / "out.h5", fields=fields)
    with h5py.File(tmp_path / "out.h5") as file:
        groups = {x["what"].attrs["quantity"].decode(): x for x in file["dataset1"].values() if "data" in x}
        for name in ["KDP"] if fields else ["KDP", "DBZH_CORR", "DBZH"]:
            values, what = groups[name]["data"][...], groups[name]["what"].attrs
            np.testing.assert_array_equal(values == what["undetect"], ppi.DBZH.isnull() & ~cut)
            assert (values[cut] == what["nodata"]).all()
    np.testing.assert_array_equal(open_radar(tmp_path / "out.h5")["sweep_0"].KDP_EST, result.KDP_EST)


def test_an_area_mean_is_over_the_rays_that_were_measured(storm, storm_params, tmp_path):
    tree = storm.measured.copy()
    sweep = tree["sweep_0"].to_dataset()
    tree["sweep_0"] = blanked(sweep, between(sweep, 0, 180), [name for name in sweep if sweep[name].ndim == 2])
    write_radar(tree, path := tmp_path / "scan.nc")
    x, y = tree.longitude.item(), tree.latitude.item()
    areas = [shapely.box(x - 0.1, y - 0.05, x + east, y + 0.05) for east in (0.1, 0)]
    means = area_mean(path, areas, storm_params, count=20)
    np.testing.assert_allclose(means.SEEN, [0.5, 1], atol=0.05)
    assert means.RATE_EST.item(0) == pytest.approx(means.RATE_EST.item(1), rel=0.03)
