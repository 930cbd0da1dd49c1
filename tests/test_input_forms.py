"""One scan, written in each of the ways that radars and people write it, gives one Kdp."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bayeskdp
from bayeskdp.quality.control import Flag

MOMENTS = ("PHIDP", "DBZH", "ZDR", "RHOHV")


@pytest.fixture(scope="module")
def clean(storm):
    """Noise masked, so that the period decides nothing but the folds."""
    sweep = storm.measured["sweep_0"].to_dataset()
    return sweep.assign({name: sweep[name].where(storm.truth.scored.values > 0) for name in MOMENTS})


@pytest.fixture(scope="module")
def expected(clean, storm_params):
    return bayeskdp.estimate(clean, storm_params).KDP_EST.values


def with_phase(sweep, values, **attrs):
    return sweep.assign(PHIDP=(sweep.PHIDP.dims, np.asarray(values), attrs))


def filled(sweep, code):
    return sweep.assign({name: sweep[name].fillna(code) for name in MOMENTS})


def undetected(sweep):
    sweep = with_phase(sweep, sweep.PHIDP.fillna(-0.01), _Undetect=0.0)
    sweep.PHIDP.encoding = {"scale_factor": 0.01, "add_offset": -0.01}
    return sweep


def as_arrays(sweep):
    phase, dbz, zdr, rhohv = (np.ma.array(sweep[n].fillna(7).values, mask=sweep[n].isnull().values) for n in MOMENTS)
    arrays = bayeskdp.sweep_from_arrays(phase, sweep.range.values, reflectivity=dbz, zdr=zdr, rhohv=rhohv)
    return arrays.assign_coords(azimuth=sweep.azimuth.values)


FORMS = {
    "-180 to 180": lambda s: with_phase(s, (s.PHIDP + 220) % 360 - 180),
    "period 180": lambda s: with_phase(s, s.PHIDP % 180),
    "starting on the wrap": lambda s: with_phase(s, (s.PHIDP - s.PHIDP[:, :20].median()) % 360),
    "falling": lambda s: with_phase(s, -s.PHIDP % 360),
    "falling with period 180": lambda s: with_phase(s, -s.PHIDP % 180),
    "radians": lambda s: with_phase(s, np.radians(s.PHIDP), units="radians"),
    "unlabelled radians": lambda s: with_phase(s, np.radians((s.PHIDP + 200) % 360)),
    "km": lambda s: s.assign_coords(range=("range", s.range.values / 1000, {"units": "km"})),
    "unlabelled km": lambda s: s.assign_coords(range=s.range.values / 1000),
    "percent": lambda s: s.assign(RHOHV=s.RHOHV * 100),
    "-9999": lambda s: filled(s, -9999.0),
    "infinity": lambda s: filled(s, np.inf),
    "undetect": undetected,
    "NEXRAD codes": lambda s: s.assign(PHIDP=s.PHIDP.fillna(-0.7052), DBZH=s.DBZH.fillna(-33)),
    "masked arrays": as_arrays,
    "other names": lambda s: s.rename(PHIDP="uphidp", DBZH="Reflectivity", RHOHV="cross_correlation_ratio"),
    "a vendor's phase beside the raw": lambda s: s.rename(PHIDP="UPHIDP").assign(PHIDP=s.PHIDP * 0 + 3),
    "transposed": lambda s: s.transpose("range", ...),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_kdp(clean, storm_params, expected, form):
    kdp = bayeskdp.estimate(FORMS[form](clean), storm_params).KDP_EST.values
    assert (np.isfinite(kdp) == np.isfinite(expected)).mean() > 0.998
    assert np.nanquantile(np.abs(kdp - expected), 0.999) < 0.03


def test_a_single_ray_gives_nearly_its_kdp_in_the_sweep(clean, storm_params, expected):
    ray = int(np.nansum(expected, axis=1).argmax())
    alone = bayeskdp.estimate(clean.isel(azimuth=ray), storm_params).KDP_EST
    assert alone.dims == ("range",)
    assert np.sqrt(np.nanmean((alone.values - expected[ray]) ** 2) / np.nanmean(expected[ray] ** 2)) < 0.15


DAMAGE = st.tuples(
    st.sampled_from(MOMENTS),
    st.sampled_from([np.nan, np.inf, -np.inf, 0.0, -9999.0, 1e30, 90.0]),
    st.slices(96),
    st.slices(256),
)


@pytest.mark.filterwarnings("ignore::bayeskdp.RadarWarning")
@settings(max_examples=40, deadline=None, derandomize=True, suppress_health_check=[HealthCheck.too_slow])
@given(damage=st.lists(DAMAGE, min_size=1, max_size=4), method=st.sampled_from(["kalman", "kalman", "iterative"]))
def test_damage_never_gives_a_crossed_band_or_an_unflagged_hole(clean, storm_params, damage, method):
    sweep = clean.copy(deep=True)
    for name, value, rays, gates in damage:
        # One ray is left whole, so that no moment looks absent.
        sweep[name].values[1:][rays, gates] = value
    overrides = bayeskdp.Overrides(phase_units="degrees", rhohv_units="fraction")
    result = bayeskdp.estimate(sweep, storm_params, method=method, overrides=overrides)
    estimated = (result.KDP_FLAG.values & Flag.NO_ESTIMATE) == 0
    for name in result.data_vars:
        if name.startswith(("KDP_", "PHIDP_", "DELTA_", "AH")) and name != "KDP_FLAG":
            assert np.array_equal(np.isfinite(result[name].values), estimated), name
    assert np.isfinite(result.PIA).all()
    for name in ("KDP", "PHIDP", "PIA") if method == "kalman" else ():
        assert not (result[f"{name}_LOWER"] > result[f"{name}_UPPER"]).any()
