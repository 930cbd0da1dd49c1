import json

import numpy as np
import pytest
import xarray as xr
import xradar

from bayeskdp.core.errors import InputError
from bayeskdp.io.adapters import sweep_from_arrays
from bayeskdp.io.atomic import atomic_path, check_output
from bayeskdp.io.reading import open_radar
from bayeskdp.io.writing import write_radar

FORMATS = ["cfradial2", "cfradial1", "odim", "zarr"]


def open_with_xradar(path, format):
    if format == "zarr":  # xradar leaves Zarr to xarray
        return xr.open_datatree(path, engine="zarr")
    if hasattr(xradar, "open_datatree"):
        return xradar.open_datatree(str(path), engine=format)
    return getattr(xradar.io, f"open_{format}_datatree")(str(path))


@pytest.fixture
def result(make_sweep, make_volume):
    """Results on a short sweep, and a longer one without phase that was scanned before it."""
    first = make_sweep(gates=40, minute=1)
    flags = {"flag_masks": np.array([1, 2], np.uint8), "flag_meanings": "no_echo clutter"}
    first["PHIDP_EST"] = (first.PHIDP * 6).assign_attrs(units="degrees", valid_max=360.0)
    first["PHIDP_EST"].encoding.update(dtype="uint16", scale_factor=360 / 65535, _FillValue=0)
    first["KDP_FLAG"] = (first.PHIDP.dims, first.PHIDP.isnull().values.astype(np.uint8), flags)
    first["system_phase"] = ("azimuth", np.arange(24.0), {"units": "degrees"})
    first.attrs["bayeskdp_detected"] = json.dumps({"period": 360})
    tree = make_volume(first, make_sweep(rays=30, elevation=1.5, seed=1).drop_vars("PHIDP"))
    tree.attrs["bayeskdp_params"] = json.dumps({"site": "Sürgavere", "draws": list(range(15000))}, ensure_ascii=False)
    return tree


@pytest.mark.parametrize("format", FORMATS)
def test_open_radar_returns_everything(result, tmp_path, format):
    before = result.copy(deep=True)
    write_radar(result, tmp_path / "out", format=format)
    xr.testing.assert_identical(result, before)
    tree = open_radar(tmp_path / "out")
    assert tree.attrs["bayeskdp_params"] == result.attrs["bayeskdp_params"]
    for name in result.variables:
        np.testing.assert_array_equal(tree[name], result[name])
    for group, expected in result.children.items():
        assert tree[group].attrs == expected.attrs
        for name, variable in expected.variables.items():
            read = tree[group][name]
            np.testing.assert_array_equal(read, variable)
            assert read.dtype == variable.dtype
            for key in variable.attrs.keys() - {"valid_max"}:
                np.testing.assert_array_equal(read.attrs[key], variable.attrs[key])
    assert "PHIDP" not in tree["sweep_1"]


@pytest.mark.parametrize("format", FORMATS)
def test_xradar_reads_the_values(result, tmp_path, format):
    write_radar(result, tmp_path / "out", format=format)
    assert result["sweep_0"].PHIDP_EST.max() > 360
    with open_with_xradar(tmp_path / "out", format) as tree:
        for group, name in (("sweep_0", "PHIDP_EST"), ("sweep_0", "KDP_FLAG"), ("sweep_1", "DBZH")):
            read, expected = tree[group].to_dataset().sortby("azimuth"), result[group]
            np.testing.assert_array_equal(read[name][:, : expected.sizes["range"]], expected[name])
            np.testing.assert_allclose(read.azimuth, expected.azimuth)
            np.testing.assert_allclose(read.range[: expected.sizes["range"]], expected.range)


@pytest.mark.filterwarnings("ignore:.*CfRadial module is deprecated")
def test_pyart_reads_cfradial1(result, tmp_path):
    write_radar(result, tmp_path / "out.nc", format="cfradial1")
    radar = pytest.importorskip("pyart").io.read_cfradial(str(tmp_path / "out.nc"))
    assert (radar.scan_type, radar.fixed_angle["data"].tolist()) == ("ppi", [0.5, 1.5])
    for index, name in ((0, "PHIDP_EST"), (1, "DBZH")):
        expected = result[f"sweep_{index}"][name]
        read = radar.get_field(index, name)[np.argsort(radar.get_azimuth(index))]
        np.testing.assert_array_equal(read.filled(np.nan)[:, : expected.shape[1]], expected)
    assert radar.get_field(1, "KDP_FLAG").mask.all()


def test_gate_lengths_may_differ_except_in_cfradial1(make_sweep, make_volume, tmp_path):
    tree = make_volume(make_sweep(), make_sweep(gate_m=100.0, minute=1))
    for name in ("out.nc", "out.h5", "out.zarr"):
        write_radar(tree, tmp_path / name)
        np.testing.assert_array_equal(open_radar(tmp_path / name)["sweep_1"].range, tree["sweep_1"].range)
    with pytest.raises(InputError, match="one range for all sweeps"):
        write_radar(tree, tmp_path / "out.nc", format="cfradial1")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.h5", "out.nc", "out.zarr"]


@pytest.mark.parametrize("format", FORMATS)
def test_rhi_dask_and_bare_rays(sweep, tmp_path, format):
    rhi = sweep.assign_coords(elevation=("azimuth", np.linspace(-0.5, 40, 24))).swap_dims(azimuth="elevation")
    rhi = rhi.assign_coords(azimuth=("elevation", np.full(24, 170.0))).assign(sweep_mode="rhi", sweep_fixed_angle=170.0)
    ray = sweep_from_arrays(sweep.PHIDP.values[0], sweep.range.values / 1000)
    for index, dataset in enumerate((rhi, sweep.chunk(azimuth=7), ray, sweep.isel(azimuth=0))):
        write_radar(dataset, tmp_path / str(index), format=format)
        read = open_radar(tmp_path / str(index))["sweep_0"]
        np.testing.assert_array_equal(read.PHIDP, np.atleast_2d(dataset.PHIDP))
        np.testing.assert_allclose(read.range, sweep.range)
        assert read.PHIDP.dims[0] == ("elevation" if dataset is rhi else "azimuth")
        with open_with_xradar(tmp_path / str(index), format) as tree:
            assert tree["sweep_0"].PHIDP.shape == read.PHIDP.shape


def test_inputs_are_never_overwritten(sweep, tmp_path):
    source, link, hard = tmp_path / "in.nc", tmp_path / "link.nc", tmp_path / "hard.nc"
    write_radar(sweep, source)
    link.symlink_to(source)
    hard.hardlink_to(source)
    content, tree = source.read_bytes(), open_radar(link)
    for target in (source, link, hard):
        for data, inputs in ((tree, ()), (tree.copy(), ()), (tree["sweep_0"].to_dataset(), ()), (sweep, [source])):
            with pytest.raises(InputError, match="is an input"):
                write_radar(data, target, inputs=inputs)
    assert source.read_bytes() == content


def test_only_a_zarr_store_is_replaced_among_directories(sweep, tmp_path):
    store = tmp_path / "new" / "folder" / "out.zarr"
    write_radar(sweep, store)
    write_radar(sweep.drop_vars("ZDR"), store)
    assert "ZDR" not in open_radar(store)["sweep_0"]
    assert list(store.parent.iterdir()) == [store]
    with pytest.raises(InputError, match="is a directory"):
        write_radar(sweep, store.parent, format="zarr")
    with pytest.raises(InputError, match="would change the input"):
        check_output(store / "inner.nc", [store])


def test_a_failed_write_leaves_the_old_output(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_unusable_outputs_are_named(sweep, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"out\.nc: cannot be written"):
        write_radar(sweep, tmp_path / "file" / "out.nc")
    with pytest.raises(InputError, match="suffix"):
        write_radar(sweep, tmp_path / "out.csv")
    with pytest.raises(InputError, match="grib"):
        write_radar(sweep, tmp_path / "out.nc", format="grib")
