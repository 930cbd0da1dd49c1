import numpy as np
import pytest

import bayeskdp
import bayeskdp.accessor
from bayeskdp.io.scan import as_scan
from bayeskdp.products.to_pyart import to_pyart

pyart = pytest.importorskip("pyart")
KDP = "corrected_specific_differential_phase"


@pytest.fixture
def radar():
    """Two sweeps that start mid-turn. Each gate's phase is its own."""
    radar = pyart.testing.make_empty_ppi_radar(20, 36, 2)
    radar.azimuth["data"] = np.tile(np.roll(np.arange(0.0, 360, 10), 7), 2)
    radar.add_field("differential_phase", {"data": np.ma.masked_less(np.arange(1440.0).reshape(72, 20), 30)})
    return radar


def estimated(tree):
    def add(sweep):
        if "differential_phase" not in sweep:
            return sweep
        phase = sweep["differential_phase"]
        kdp = phase.assign_attrs(ancillary_variables="KDP_SD KDP_FLAG")
        return sweep.assign(KDP_EST=kdp, KDP_SD=phase / 2, DBZH_CORR=phase / 4, KDP_FLAG=phase.isnull().astype("u2"))

    return tree.map_over_datasets(add)


@pytest.mark.parametrize("through_a_file", [False, True])
def test_results_land_on_their_own_rays(radar, tmp_path, through_a_file):
    result = estimated(as_scan(radar))
    if through_a_file:  # which sorts the rays
        result.bayeskdp.write(tmp_path / "out.h5")
        result = bayeskdp.open_radar(tmp_path / "out.h5")
    radar.add_field_like("differential_phase", "corrected_reflectivity", np.ones((72, 20)))
    assert result.bayeskdp.to_pyart(to_pyart(result, radar)) is radar
    phase = radar.fields["differential_phase"]["data"].filled(np.nan)
    for name, share in {
        KDP: 1,
        "specific_differential_phase": 1,
        f"{KDP}_sd": 0.5,
        "corrected_reflectivity": 0.25,
    }.items():
        np.testing.assert_array_equal(radar.fields[name]["data"].filled(np.nan), share * phase)
    assert radar.fields[KDP]["ancillary_variables"] == f"{KDP}_sd {KDP}_flag"
    assert (radar.fields["corrected_reflectivity_input"]["data"] == 1).all()


def test_one_sweep_fills_its_own_rows_and_leaves_the_radars_kdp(radar):
    result = estimated(as_scan(radar))
    radar.add_field_like("differential_phase", "specific_differential_phase", np.ones((72, 20)))
    to_pyart(result["sweep_1"].to_dataset(), radar)
    assert radar.get_field(0, KDP).mask.all() and (radar.fields["specific_differential_phase"]["data"] == 1).all()
    np.testing.assert_array_equal(radar.get_field(1, KDP), radar.get_field(1, "differential_phase"))


def test_a_new_radar_works_with_pyarts_defaults(sweep):
    made = to_pyart(sweep.assign(KDP_EST=sweep.ZDR))
    assert {"reflectivity", "differential_phase", "cross_correlation_ratio"} < set(made.fields)
    rate = pyart.retrieve.est_rain_rate_kdp(made, alpha=2.0, beta=1.0)["data"][np.argsort(made.azimuth["data"])]
    np.testing.assert_allclose(rate.filled(np.nan), 2 * sweep.ZDR)


def test_another_scan_is_refused(radar):
    result = estimated(as_scan(radar))
    with pytest.raises(bayeskdp.InputError, match="run estimate first"):
        to_pyart(as_scan(radar), radar)
    radar.elevation["data"] = radar.elevation["data"] + 1
    with pytest.raises(bayeskdp.InputError, match="rays of sweep_0"):
        to_pyart(result, radar)
    assert KDP not in radar.fields
