"""What other tools make of our files."""

import os

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import xradar

from bayeskdp import InputError, open_radar, write_radar

pytestmark = pytest.mark.filterwarnings("ignore:Py-ART's")
FORMATS = ["cfradial2", "cfradial1", "fm301", "odim", "zarr"]
NO_ECHO, FOLDED = -2 / 2.8361, -1 / 2.8361  # NEXRAD's codes in the phase, which float32 cannot hold exactly


@pytest.fixture
def pyart():
    return pytest.importorskip("pyart")


@pytest.fixture
def result(make_sweep, make_volume):
    """A split cut as xradar reads NEXRAD's, with the velocity first and estimates on the second sweep."""
    doppler = make_sweep(seed=1)[["DBZH", "ZDR", "sweep_mode", "sweep_fixed_angle"]].rename_vars(ZDR="velocity")
    sweep = make_sweep(minute=1).assign(nyquist_velocity=8.5, prt_mode="not_set", follow_mode="not_set")
    phase = sweep.PHIDP.fillna(NO_ECHO).where(sweep.range != sweep.range[-1], FOLDED)
    sweep["PHIDP"] = phase.assign_attrs(units="degrees", no_echo_values=np.array([NO_ECHO, FOLDED]))
    kdp = (sweep.ZDR / 3).assign_attrs(units="degrees/km")
    sweep = sweep.assign(
        KDP_EST=kdp.assign_attrs(ancillary_variables="KDP_SD KDP_LOWER KDP_UPPER KDP_FLAG"), KDP_SD=kdp / 5000
    )
    sweep = sweep.assign(KDP_LOWER=kdp - 0.1, KDP_UPPER=kdp + 0.1, KDP_FLAG=(kdp.isnull() * 300).astype(np.uint16))
    for name in ("KDP_SD", "KDP_LOWER", "KDP_UPPER"):
        sweep[name].attrs = kdp.attrs
    tree = make_volume(doppler, sweep)
    tree.attrs.update(title="None", history="None", source="None", instrument_name="Surgavere, Radar")
    return tree


def by_azimuth(radar, number, name):
    return radar.get_field(number, name)[np.argsort(radar.get_azimuth(number) % 360)]


@pytest.mark.parametrize("format", ["cfradial1", "odim"])
def test_pyart_finds_each_field_in_its_sweep_and_no_echo_empty(pyart, result, make_sweep, tmp_path, format):
    write_radar(result, path := str(tmp_path / "out"), format=format)
    if format == "odim":
        radar = pyart.aux_io.read_odim_h5(path)
        phase, kdp, velocity = "differential_phase", "specific_differential_phase", "velocity_horizontal"
    else:
        radar, (phase, kdp, velocity) = pyart.io.read(path), ("PHIDP", "KDP_EST", "velocity")
        np.testing.assert_array_equal(radar.get_nyquist_vel(1), 8.5)
    np.testing.assert_array_equal(by_azimuth(radar, 1, phase).filled(np.nan), make_sweep().PHIDP)
    np.testing.assert_array_equal(by_azimuth(radar, 1, kdp).filled(np.nan), result["sweep_1"].KDP_EST)
    np.testing.assert_array_equal(by_azimuth(radar, 0, velocity).filled(np.nan), result["sweep_0"].velocity)
    assert radar.get_field(0, phase).mask.all() and radar.get_field(1, velocity).mask.all()


def test_odim_tells_no_echo_from_no_measurement_and_restores_our_names(result, tmp_path):
    write_radar(result, tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["what"].attrs["source"] == b"WMO:00000,PLC:Surgavere Radar"
        assert file["dataset2/how"].attrs["NI"] == 8.5
        [phase] = [x for x in file["dataset2"].values() if "data" in x and x["what"].attrs["quantity"] == b"PHIDP"]
        values, what = phase["data"][...], phase["what"].attrs
        assert (values[:, 48:-1] == what["undetect"]).all() and (values[:, -1] == what["nodata"]).all()
    again = open_radar(tmp_path / "out.h5")
    assert "velocity" in again["sweep_0"] and not {"PHIDP", "KDP"} & set(again["sweep_0"]) | {"KDP"} & set(
        again["sweep_1"]
    )


@pytest.mark.parametrize("codes", [{"DBZH": -32.0}, {"VRADH": -327.68}])
def test_codes_that_no_attribute_declares_become_empty_too(sweep, tmp_path, codes):
    [(name, code)] = codes.items()
    write_radar(sweep.assign({name: sweep.DBZH.fillna(code)}), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file["sweep_0"][name][...].mask.sum() == sweep.DBZH.isnull().sum()


def test_odim_objects(pyart, sweep, make_volume, tmp_path):
    rhi = sweep.assign_coords(elevation=("azimuth", np.linspace(0, 40, 24))).swap_dims(azimuth="elevation")
    rhi = rhi.assign_coords(azimuth=("elevation", np.full(24, 170.0))).assign(sweep_mode="rhi", sweep_fixed_angle=170.0)
    located = make_volume(sweep).xradar.georeference()
    located.attrs["source"] = "NOD:debox,PLC:Bonn"
    for kind, data in ((b"ELEV", rhi), (b"SCAN", located)):
        write_radar(data, path := tmp_path / "out.h5")
        radar = pyart.aux_io.read_odim_h5(str(path))
        np.testing.assert_array_equal(radar.fields["differential_phase"]["data"].filled(np.nan), sweep.PHIDP)
        with h5py.File(path) as file:
            assert file["what"].attrs["object"] == kind
            assert len(file["dataset1/how"].attrs["cf_metadata"]) < 4 * sweep.PHIDP.size
    assert radar.metadata["source"] == "NOD:debox,PLC:Bonn"


@pytest.mark.parametrize("format", ["cfradial2", "fm301"])
def test_cfradial_metadata(result, make_sweep, tmp_path, format):
    write_radar(result, tmp_path / "out.nc", format=format)
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        sweep = file["sweep_1"]
        assert "Surgavere" in file.title and file.history.startswith("bayeskdp") and file.source == ""
        assert sweep["nyquist_velocity"].dimensions == ("time",)
        assert (sweep["prt_mode"][...], sweep["follow_mode"][...]) == ("fixed", "none")
        if format == "fm301":
            assert file.wmo__cf_profile == "FM 301-2022" and "VRADH" in file["sweep_0"].variables
            assert (sweep["fixed_angle"][...], sweep["frequency"][0]) == (0.5, np.float32(5.6e9))
            assert (sweep["range"].metres_between_gates, sweep["azimuth"].dtype) == (250, np.float32)
    with xradar.io.open_cfradial2_datatree(tmp_path / "out.nc", first_dim="auto") as tree:
        np.testing.assert_array_equal(tree["sweep_1"].PHIDP, make_sweep().PHIDP)
    write_radar(open_radar(tmp_path / "out.nc"), tmp_path / "again.nc", format="cfradial1")


@pytest.mark.parametrize("format", FORMATS)
def test_a_masked_sweep_from_a_latin_1_name_can_be_written(sweep, tmp_path, format):
    folder = tmp_path / os.fsdecode(b"s\xfcd")
    try:
        folder.mkdir()
    except OSError:
        pytest.skip("this file system takes only Unicode names")
    described = sweep.assign(nyquist_velocity=8.5, sweep_number=3, prt_mode="dual", nothing=None)
    write_radar(described, source := folder / os.fsdecode(b"S\xfcrgavere.nc"))
    tree = open_radar(source)
    assert tree.attrs["source_files"] == "Sürgavere.nc"
    given = tree["sweep_0"].to_dataset().assign_attrs(name=source.name)
    masked = given.where(given.RHOHV > 0.98)
    write_radar(masked, tmp_path / "out", format=format)
    read = open_radar(tmp_path / "out")["sweep_0"]
    np.testing.assert_array_equal(read.PHIDP, masked.PHIDP)
    assert (read.sweep_mode, read.prt_mode, read.sweep_fixed_angle) == ("azimuth_surveillance", "dual", 0.5)
    assert read.nyquist_velocity.ndim == 1 and read.attrs["name"] == "Sürgavere.nc"


@pytest.mark.parametrize("format", FORMATS)
def test_packing_keeps_its_stated_precision_and_never_narrows_an_interval(result, tmp_path, format):
    write_radar(result, tmp_path / "out", format=format, packed=True, fields=["KDP_*", "ZDR"])
    tree, given = open_radar(tmp_path / "out"), result["sweep_1"]
    [read] = tree.children.values()
    assert {name for name in read if read[name].ndim == 2} == {"ZDR", *(name for name in given if "KDP_" in name)}
    for name in ("KDP_EST", "KDP_SD", "KDP_LOWER", "KDP_UPPER"):
        assert read[name].attrs["bayeskdp_precision"] < 0.002
        np.testing.assert_allclose(read[name], given[name], rtol=0, atol=read[name].attrs["bayeskdp_precision"])
    assert not (read.KDP_LOWER.values > given.KDP_LOWER.values).any()
    assert not (read.KDP_UPPER.values < given.KDP_UPPER.values).any() and read.KDP_SD.min() > 0
    np.testing.assert_array_equal(read.ZDR, given.ZDR)
    np.testing.assert_array_equal(read.KDP_FLAG, given.KDP_FLAG)


def test_packing_leaves_the_inputs_own_corrected_moments_exact(result, tmp_path):
    sweep = result["sweep_1"].to_dataset()
    write_radar(sweep.assign(DBZH_CORR=sweep.DBZH, PIA=sweep.ZDR), tmp_path / "out.nc", packed=True)
    read = open_radar(tmp_path / "out.nc")["sweep_0"]
    np.testing.assert_array_equal(read.DBZH_CORR, sweep.DBZH)
    np.testing.assert_array_equal(read.PIA, sweep.ZDR)


def test_large_fields_keep_every_value_and_pack_small(make_sweep, tmp_path):
    sweep = make_sweep(rays=361, gates=1001)[["sweep_mode", "sweep_fixed_angle", "PHIDP"]]
    smooth = np.sin(sweep.range / 9e3) * np.cos(sweep.azimuth / 9)
    sweep["KDP_EST"] = smooth.where(sweep.PHIDP.notnull()).T.astype(np.float32)
    sweep["KDP_EST"].attrs = {"units": "degrees/km", "ancillary_variables": "KDP_FLAG"}
    for name in ("out.nc", "out.h5"):
        write_radar(sweep, tmp_path / name)
        np.testing.assert_array_equal(open_radar(tmp_path / name)["sweep_0"].PHIDP, sweep.PHIDP)
        write_radar(sweep, tmp_path / name, packed=True, as_kdp=True, fields="KDP")
        assert (tmp_path / name).stat().st_size < sweep.KDP_EST.nbytes / 4


@pytest.mark.parametrize("name", ["out.nc", "out.h5"])
def test_our_kdp_can_be_the_files(result, tmp_path, name):
    sweep = result["sweep_1"].to_dataset()
    sweep["KDP"] = sweep.ZDR
    write_radar(sweep, tmp_path / name, as_kdp=True)
    write_radar(open_radar(tmp_path / name), again := tmp_path / f"again-{name}", as_kdp=True)
    with (xradar.io.open_odim_datatree if "h5" in name else xr.open_datatree)(again) as tree:
        read = tree["sweep_0"].to_dataset().sortby("azimuth")
        np.testing.assert_array_equal(read.KDP, sweep.KDP_EST)
        np.testing.assert_array_equal(read.KDP_INPUT, sweep.KDP)


def test_choices_that_cannot_be_met_are_named(sweep, tmp_path):
    for options, cause in (
        ({"fields": ["DBZ"]}, "'DBZ'.*DBZH"),
        ({"fields": []}, "one or more"),
        ({"as_kdp": True}, "no KDP_EST"),
    ):
        with pytest.raises(InputError, match=cause):
            write_radar(sweep, tmp_path / "out.nc", **options)
    assert not list(tmp_path.iterdir())


def test_fm301_has_what_the_wmos_checker_demands(result, tmp_path):
    write_radar(result, path := tmp_path / "out.nc", format="fm301")
    with netCDF4.Dataset(path, "a") as file:
        assert file.wmo__data_policy in ("core", "recommended")
        assert (file["sweep_0/range"].meters_to_center_of_first_gate, file["sweep_0/range"].meters_between_gates) == (
            125,
            250,
        )
        for name in ("sweep_0/time", "time_coverage_start", "time_coverage_end"):
            assert file[name].calendar == "standard" and file[name].units.startswith("seconds")
        file["time_coverage_start"].units = "seconds since 2024-06-01T12:00:00Z"  # as other writers have it
    assert open_radar(path)["time_coverage_start"] == "2024-06-01T12:00:00Z"


def test_an_odim_sector_says_where_it_starts_and_stops(sweep, tmp_path):
    sector = sweep.assign_coords(azimuth=(350.5 + np.arange(24)) % 360)
    write_radar(sector.sortby("azimuth"), tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        assert (file["dataset1/where"].attrs["startaz"], file["dataset1/where"].attrs["stopaz"]) == (350, 14)
        np.testing.assert_array_equal(file["dataset1/data1/data"][:, 0], sector.PHIDP[:, 0])
    np.testing.assert_array_equal(open_radar(tmp_path / "out.h5")["sweep_0"].PHIDP, sector.sortby("azimuth").PHIDP)


def test_odims_nominal_time_is_kept_for_its_own_scan_only(sweep, tmp_path):
    write_radar(sweep, tmp_path / "in.h5")
    with h5py.File(tmp_path / "in.h5", "r+") as file:
        del file["how"]
        file["what"].attrs["time"] = np.bytes_("115930")
    read = open_radar(tmp_path / "in.h5")["sweep_0"].to_dataset()
    for minutes, stamp in ((0, b"115930"), (5, b"120500")):
        write_radar(read.assign_coords(time=read.time + np.timedelta64(minutes, "m")), tmp_path / "out.h5")
        with h5py.File(tmp_path / "out.h5") as file:
            assert file["what"].attrs["time"] == stamp


def test_odim_2_4_keeps_its_version_and_its_units(sweep, tmp_path):
    write_radar(sweep, tmp_path / "in.h5")
    with h5py.File(tmp_path / "in.h5", "r+") as file:
        del file["how"]
        file.attrs["Conventions"], file["dataset1/where"].attrs["rstart"] = np.bytes_("ODIM_H5/V2_4"), 500.0
    write_radar(open_radar(tmp_path / "in.h5"), tmp_path / "out.h5")
    with xradar.io.open_odim_datatree(tmp_path / "out.h5") as tree:
        np.testing.assert_array_equal(tree["sweep_0"].range, sweep.range + 500)
