import json

import numpy as np
import pytest
import xarray as xr

from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.simulation.storm import simulate_pair
from bayeskdp.validation.comparison import compare, write_comparison


def with_sweeps(tree, *sweeps, **root_coords):
    groups = {f"sweep_{index}": sweep for index, sweep in enumerate(sweeps or [first_sweep(tree)])}
    return xr.DataTree.from_dict({"/": tree.to_dataset().assign_coords(root_coords), **groups})


def first_sweep(tree):
    return tree["sweep_0"].to_dataset(inherit=False)


def perfectly_corrected(scene):
    sweep = first_sweep(scene.measured).assign_attrs(bayeskdp_detected=json.dumps({"reflectivity_field": "DBZH"}))
    return with_sweeps(scene.measured, sweep.assign(DBZH_CORR=(sweep.DBZH + scene.truth.PIA).where(scene.truth.scored)))


@pytest.fixture(scope="module")
def pair():
    return simulate_pair(rays=60, gates=200, gate_m=200.0)


@pytest.fixture(scope="module")
def result(pair):
    return perfectly_corrected(pair[0])


@pytest.fixture(scope="module")
def reference(pair):
    return pair[1].measured


@pytest.fixture(scope="module")
def matched(result, reference):
    return compare(result, reference)


def test_correction_removes_the_bias_against_a_radar_59_km_away(pair, matched):
    figures, used = matched.attrs, np.isfinite(matched.DBZH.values)
    assert figures["site_distance_km"] == pytest.approx(59)
    assert figures["count"] == used.sum() > 4000
    assert figures["bias_after"] - figures["bias_before"] == pytest.approx(pair[0].truth.PIA.values[used].mean(), 1e-4)
    assert abs(figures["bias_after"]) < 1 < -figures["bias_before"]
    assert figures["rmse_after"] == pytest.approx(float(((matched.DBZH_CORR - matched.DBZH_REF) ** 2).mean()) ** 0.5)
    assert figures["rmse_after"] < min(3, figures["rmse_before"] / 2)
    assert abs(matched.HEIGHT_DIFFERENCE).max() <= 500


@pytest.mark.parametrize(("coordinate", "shift"), [("latitude", 0.01), ("latitude", -0.01), ("longitude", 0.015)])
def test_a_site_misplaced_by_a_kilometre_matches_worse(result, reference, matched, coordinate, shift):
    moved = with_sweeps(reference, **{coordinate: float(reference[coordinate]) + shift})
    assert compare(result, moved).attrs["rmse_after"] > 1.25 * matched.attrs["rmse_after"]


def test_a_radar_matches_itself_gate_for_gate_in_any_ray_order(result):
    shuffled = first_sweep(result).roll(azimuth=17, roll_coords=True).rename(DBZH="reflectivity").transpose()
    figures = compare(result, with_sweeps(result, shuffled)).attrs
    assert figures["rmse_before"] == figures["time_difference_s"] == 0


def test_each_gate_takes_the_sweep_nearest_in_height(result, reference):
    sweep = first_sweep(reference).drop_vars("RHOHV")
    tilts = [
        sweep.assign(DBZH=xr.full_like(sweep.DBZH, 30 + angle)).assign_coords(elevation=sweep.elevation * 0 + angle)
        for angle in (0.25, 1.0)
    ]
    low, high, both = (
        compare(result, with_sweeps(reference, *sweeps), max_height_difference_m=5e3)
        for sweeps in (tilts[:1], tilts[1:], tilts)
    )
    expected = low.DBZH_REF.where(abs(low.HEIGHT_DIFFERENCE) <= abs(high.HEIGHT_DIFFERENCE), high.DBZH_REF)
    xr.testing.assert_equal(both.DBZH_REF, expected)
    assert (float(both.DBZH_REF.min()), float(both.DBZH_REF.max())) == (30.25, 31.0)


def test_a_sector_matches_only_inside_itself(result):
    sector = with_sweeps(result, first_sweep(result).isel(azimuth=[58, 59, 0, 1]))
    assert list(np.flatnonzero(compare(result, sector).DBZH.count("range"))) == [0, 1, 58, 59]


def test_scans_far_apart_in_time_give_a_warning(result, reference):
    sweep = first_sweep(reference)
    with pytest.warns(RadarWarning, match="minutes apart"):
        late = compare(result, with_sweeps(reference, sweep.assign_coords(time=sweep.time + np.timedelta64(1, "h"))))
    assert late.attrs["time_difference_s"] == pytest.approx(3600, abs=30)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda tree: with_sweeps(tree, latitude=55.0), "do not overlap: the radars are 11.. km apart"),
        (lambda tree: with_sweeps(tree, altitude=4000.0), "do not overlap in height"),
        (lambda tree: with_sweeps(tree, longitude=np.nan), "reference has no site position: its latitude or longitude"),
        (lambda tree: with_sweeps(tree, first_sweep(tree).drop_vars("DBZH")), "no reflectivity; fields found: PHIDP"),
        (lambda tree: with_sweeps(tree, first_sweep(tree).assign(sweep_mode="rhi")), "no PPI sweep"),
        (lambda tree: with_sweeps(tree, first_sweep(tree).assign(DBZH=lambda s: s.DBZH * 0)), "15 dBZ or more"),
    ],
)
def test_an_unusable_reference_is_refused_with_the_cause(result, reference, spoil, message):
    with pytest.raises(InputError, match=message):
        compare(result, spoil(reference))


def test_an_unusable_result_is_refused_with_the_cause(pair, result, reference):
    with pytest.raises(InputError, match="no DBZH_CORR"):
        compare(pair[0].measured, reference)
    with pytest.raises(InputError, match="result has no site position"):
        compare(xr.DataTree.from_dict({"sweep_0": first_sweep(result)}), reference)


def test_the_files_hold_the_comparison(matched, tmp_path):
    write_comparison(matched, tmp_path / "new")
    assert {path.name for path in (tmp_path / "new").iterdir()} == {
        f"comparison.{end}" for end in ("nc", "json", "png")
    }
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "new/comparison.nc", engine="h5netcdf"), matched)
    assert json.loads((tmp_path / "new/comparison.json").read_text()) == matched.attrs
    assert matched.attrs["format_version"] == 1
    assert (tmp_path / "new/comparison.png").read_bytes().startswith(b"\x89PNG")


def test_a_single_ray_is_compared_and_drawn(result, reference, matched, tmp_path):
    ray = compare(with_sweeps(result, first_sweep(result).isel(azimuth=40)), reference)
    xr.testing.assert_equal(ray.DBZH_REF, matched.DBZH_REF.isel(azimuth=[40]))
    write_comparison(ray, tmp_path)
    assert (tmp_path / "comparison.png").exists()


def test_a_failed_write_leaves_the_old_files(matched, tmp_path):
    (tmp_path / "comparison.nc").write_text("old")
    with pytest.raises(KeyError):
        write_comparison(matched.drop_vars("DBZH_REF"), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    with pytest.raises(InputError, match="not a directory"):
        write_comparison(matched, tmp_path / "comparison.nc")
