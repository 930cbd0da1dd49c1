import numpy as np
import pytest

from bayeskdp.core.errors import InputError
from bayeskdp.io.adapters import sweep_from_arrays
from bayeskdp.io.extract import extract_sweep
from bayeskdp.io.reading import open_radar
from bayeskdp.io.scan import as_scan
from bayeskdp.io.writing import write_radar


def test_xarray_passes_through(sweep, make_volume):
    volume = make_volume(sweep)
    assert as_scan(sweep) is sweep
    assert as_scan(volume) is volume


@pytest.mark.parametrize(("data", "advice"), [(np.ones(3), "sweep_from_arrays"), (7, "int")])
def test_other_types_get_advice(data, advice):
    with pytest.raises(InputError, match=advice):
        as_scan(data)


def test_pyart_radar_keeps_its_rays_and_masks(tmp_path):
    radar = pytest.importorskip("pyart").testing.make_empty_ppi_radar(20, 6, 2)
    radar.azimuth["data"] = radar.azimuth["data"][::-1].copy()
    radar.instrument_parameters = {"frequency": {"data": np.array([9.4e9])}}
    phase = np.ma.masked_greater(np.arange(240.0).reshape(12, 20), 200)
    radar.add_field("differential_phase", {"data": phase, "units": "degrees", "_FillValue": -9999.0})
    tree = as_scan(radar)
    result = extract_sweep(tree["sweep_1"].to_dataset(), root=tree.to_dataset())
    np.testing.assert_array_equal(result.phase, phase[6:].filled(np.nan))
    np.testing.assert_array_equal(result.azimuth, radar.azimuth["data"][6:])
    assert (result.band, result.altitude_km) == ("X", radar.altitude["data"][0] / 1000)
    write_radar(tree, tmp_path / "out.nc")
    assert list(open_radar(tmp_path / "out.nc").children) == ["sweep_0", "sweep_1"]


@pytest.mark.parametrize("rays", [slice(None), 0])
@pytest.mark.parametrize("scale", [1, 1e-3])
def test_masked_arrays_in_m_or_km(sweep, rays, scale):
    phase = sweep.PHIDP.values[rays]
    masked = np.ma.array(np.nan_to_num(phase), mask=np.isnan(phase))
    result = extract_sweep(sweep_from_arrays(masked, sweep.range.values * scale, rhohv=sweep.RHOHV.values[rays]))
    np.testing.assert_array_equal(result.phase, np.atleast_2d(phase))
    assert result.gate_km == pytest.approx(0.25)
    assert result.reflectivity is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"range": np.arange(4)}, "range has the shape"),
        ({"zdr": np.ones(5)}, "zdr has the shape"),
        ({"phase": np.ones((2, 2, 5))}, "phase must have"),
        ({"phase": ["a"] * 5}, "real numbers"),
    ],
)
def test_bad_arrays_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        sweep_from_arrays(**{"phase": np.ones((2, 5)), "range": 100 * np.arange(5), **arguments})


def test_joined_pyart_radars(make_sweep, make_volume, tmp_path):
    pyart = pytest.importorskip("pyart")
    write_radar(make_volume(sweep := make_sweep()), tmp_path / "scan.nc", format="cfradial1")
    with pytest.warns(UserWarning, match="deprecated"):
        radar = pyart.io.read(str(tmp_path / "scan.nc"))
    second = as_scan(pyart.util.join_radar(radar, radar))["sweep_1"].to_dataset().sortby("azimuth")
    np.testing.assert_array_equal(second.PHIDP, sweep.PHIDP)
    assert second.sweep_mode == "azimuth_surveillance"
