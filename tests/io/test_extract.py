import dask
import numpy as np
import pytest
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.core.options import Overrides
from bayeskdp.io.extract import NoPhaseError, extract_sweep, field_names, sweep_dims


def changed(sweep, name, values, **attrs):
    return sweep.assign({name: (sweep[name].dims, np.asarray(values), attrs)})


def packed(sweep, name, scale, offset, counts, **attrs):
    """The gates without echo hold the given counts, as a reader that knows no fill value leaves them."""
    codes = np.resize(counts, sweep[name].shape) * scale + offset
    result = changed(sweep, name, np.where(sweep[name].isnull(), codes, sweep[name]), **sweep[name].attrs, **attrs)
    result[name].encoding.update(dtype="uint16", scale_factor=scale, add_offset=offset)
    return result


def nexrad(sweep):
    for name, scale, offset in (("PHIDP", 2.8361, 2), ("DBZH", 2, 66), ("ZDR", 16, 128), ("RHOHV", 300, -60.5)):
        sweep = packed(sweep, name, 1 / scale, -offset / scale, [0, 0, 1])
    sweep.encoding["engine"] = "nexradlevel2"
    return sweep


def filled(value):
    return lambda sweep: sweep.fillna(np.float32(value))


FORMS = {
    "radians": lambda s: changed(s, "PHIDP", np.radians(s.PHIDP), units="rad"),
    "unitless degrees": lambda s: changed(s, "PHIDP", s.PHIDP),
    "km": lambda s: s.assign_coords(range=("range", s.range.values / 1000, {"units": "km"})),
    "unitless km": lambda s: s.assign_coords(range=s.range.values / 1000),
    "km labelled m": lambda s: s.assign_coords(range=("range", s.range.values / 1000, {"units": "m"})),
    "percent": lambda s: changed(s, "RHOHV", 100 * s.RHOHV),
    "-9999": filled(-9999),
    "1e20": filled(1e20),
    "infinity": filled(np.inf),
    "-infinity": filled(-np.inf),
    "undetect": lambda s: packed(s, "PHIDP", 0.0055, 0.0, [0], _Undetect=0),
    "undetect without packing": lambda s: packed(s, "DBZH", 0.5, -31.5, [0], _Undetect=0).drop_encoding(),
    "nexrad": nexrad,
    "nexrad without packing": lambda s: nexrad(s).drop_encoding(),
    "rainbow": lambda s: packed(s, "PHIDP", 360 / 65534, -360 / 65534, [0]),
    "iris": lambda s: changed(s, "PHIDP", s.PHIDP.fillna(-180 / 254)),
    "transposed": lambda s: s.transpose("range", "azimuth"),
    "time dimension": lambda s: s.swap_dims(azimuth="time"),
    "float64": lambda s: changed(s, "PHIDP", s.PHIDP.astype(float)),
    "other spellings": lambda s: s.rename(PHIDP="PhiDP", DBZH="Reflectivity", ZDR="zdr", RHOHV="Rho_HV"),
    "standard name": lambda s: changed(s, "PHIDP", s.PHIDP, standard_name="differential_phase_hv").rename(PHIDP="m7"),
    "raw beside processed": lambda s: s.assign(uPhiDP=s.PHIDP, PHIDP=s.PHIDP + 5),
    "empty raw beside processed": lambda s: s.assign(UPHIDP=s.PHIDP * np.nan),
    "zeros for reflectivity": lambda s: s.assign(DBTH=s.DBZH, DBZH=xr.zeros_like(s.DBZH)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_sweep_and_leaves_the_input_alone(sweep, form):
    dataset = FORMS[form](sweep)
    before = dataset.copy(deep=True)
    result = extract_sweep(dataset)
    for role, name in (("phase", "PHIDP"), ("reflectivity", "DBZH"), ("zdr", "ZDR"), ("rhohv", "RHOHV")):
        assert getattr(result, role).dtype == np.float32
        np.testing.assert_allclose(getattr(result, role), sweep[name], rtol=1e-6)
    np.testing.assert_allclose(result.range_km, sweep.range / 1000)
    xr.testing.assert_identical(dataset, before)


def test_clean_moments_are_read_only_views(sweep):
    phase = extract_sweep(sweep).phase
    assert np.shares_memory(phase, sweep.PHIDP.values)
    assert not phase.flags.writeable
    assert sweep.PHIDP.values.flags.writeable


def test_measured_phase_that_equals_a_code_is_kept(sweep):
    phase = sweep.PHIDP.values - 60
    phase[:, 3], phase[:, 4] = 0.0, -180 / 254
    np.testing.assert_array_equal(extract_sweep(changed(sweep, "PHIDP", phase)).phase, phase)


def test_a_single_ray(sweep):
    ray = sweep.isel(azimuth=2)
    result = extract_sweep(ray)
    assert sweep_dims(ray) == ("range",)
    assert result.phase.shape == (1, 60)
    assert result.azimuth.tolist() == [37.5]


def test_empty_phase_is_no_error(sweep):
    assert np.isnan(extract_sweep(changed(sweep, "PHIDP", np.full(sweep.PHIDP.shape, -9999.0))).phase).all()


def test_results_are_never_taken_for_measurements(sweep):
    results = sweep.rename(PHIDP="PHIDP_EST")
    results.PHIDP_EST.attrs["standard_name"] = "radar_differential_phase_hv"
    with pytest.raises(NoPhaseError, match="PHIDP_EST, DBZH, ZDR, RHOHV"):
        extract_sweep(results)


def test_unitless_phase_that_may_be_radians_needs_an_override(sweep):
    unitless = changed(sweep, "PHIDP", np.radians(sweep.PHIDP))
    with pytest.raises(InputError, match=r"radians.*phase_units"):
        extract_sweep(unitless)
    result = extract_sweep(unitless, overrides=Overrides(phase_units="radians"))
    np.testing.assert_allclose(result.phase, sweep.PHIDP, rtol=1e-6)


def test_phase_that_folds_at_pi_is_radians(sweep):
    folded = np.angle(np.exp(1j * np.radians(sweep.PHIDP.values + 120)))
    assert extract_sweep(changed(sweep, "PHIDP", folded)).detected["phase_units"] == "radians"


def test_overrides_replace_detection(sweep):
    overrides = Overrides(fields={"phase": "mine", "zdr": ""}, nodata=(77.0,), range_units="km")
    result = extract_sweep(sweep.assign(mine=(sweep.PHIDP + 100).fillna(77)), overrides=overrides)
    np.testing.assert_array_equal(result.phase, sweep.PHIDP + 100)
    assert (result.zdr, result.gate_km, result.detected["nodata"]) == (None, 250, "mine 77")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"overrides": Overrides(fields={"phse": "PHIDP"})}, "phse"),
        ({"overrides": Overrides(fields={"zdr": "ZDX"})}, "ZDX"),
        ({"overrides": Overrides(phase_units="grad")}, "phase_units"),
        ({"overrides": Overrides(nodata=-9999)}, "nodata"),
        ({"band": "K"}, "band"),
    ],
)
def test_bad_options_are_named(sweep, options, named):
    with pytest.raises(InputError, match=named):
        extract_sweep(sweep, **options)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda s: s.assign_coords(range=s.range**2), "evenly"),
        (lambda s: s.isel(range=slice(None, None, -1)), "rise"),
        (lambda s: s.isel(range=[0]), "two gates"),
        (lambda s: s.drop_vars("range"), "no range"),
        (lambda s: s.assign_coords(range=3.0 * np.arange(60)), "range_units"),
        (lambda s: s.expand_dims("volume"), "select one"),
    ],
)
def test_bad_geometry_is_named(sweep, spoil, cause):
    with pytest.raises(InputError, match=cause):
        extract_sweep(spoil(sweep))


@pytest.mark.parametrize(
    ("root", "band"),
    [
        (xr.Dataset({"frequency": [9.4e9]}), "X"),
        (xr.Dataset(attrs={"frequency": 5.6}), "C"),
        (xr.Dataset(attrs={"wavelength": 10.7}), "S"),
        (xr.Dataset({"wavelength": ((), 0.053, {"units": "m"})}), "C"),
        (xr.Dataset({"frequency": [35e9]}), None),
        (xr.Dataset({"frequency": [-9999.0]}), None),
        (None, None),
    ],
)
def test_band_comes_from_the_argument_then_the_metadata(sweep, root, band):
    assert extract_sweep(sweep, root=root).band == band
    assert extract_sweep(sweep, root=root, band="s").band == "S"


def test_description_of_dask_input_computes_nothing(sweep):
    lazy = sweep.transpose("range", "azimuth").chunk(azimuth=6)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        described = field_names(lazy)
        assert sweep_dims(lazy) == ("azimuth", "range")
    assert described == {"phase": "PHIDP", "reflectivity": "DBZH", "zdr": "ZDR", "rhohv": "RHOHV"}
