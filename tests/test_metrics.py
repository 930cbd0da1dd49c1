import numpy as np
import pytest
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.validation.metrics import count_negative, fluctuation_index, score_against_truth


def sweep(**fields):
    variables = {name: (("azimuth", "range"), np.array(values)) for name, values in fields.items()}
    return xr.Dataset(variables, coords={"azimuth": [10.0, 20.0]})


TRUTH = sweep(
    KDP=[[1, 2, 9], [0, 3, 9]],
    PHIDP=[[1, 1, 9], [1, 1, 9]],
    PIA=[[0, 0, 9], [0, 0, 9]],
    scored=[[1, 1, 0], [1, 1, 0]],
)


def test_fix_skips_pairs_with_a_missing_gate():
    assert fluctuation_index([[0, 1, np.nan, 50, 47], [9, 7, np.inf, np.inf, 0]]) == 2
    assert fluctuation_index(np.ma.masked_equal([0, 2, -9999, 5], -9999)) == 2


def test_fix_follows_the_range_dimension():
    assert fluctuation_index(xr.DataArray([[0, 100], [1, 101]], dims=("range", "azimuth"))) == 1


def test_fix_of_white_noise_is_its_closed_form():
    noise = np.random.default_rng(0).normal(0, 3, 100_000)
    assert fluctuation_index(noise) == pytest.approx(2 * 3 / np.sqrt(np.pi), rel=0.01)


@pytest.mark.parametrize("phidp", [[], [1.0], [np.nan, np.nan]])
def test_fix_without_a_pair_is_nan(phidp):
    assert np.isnan(fluctuation_index(phidp))


def test_only_gates_with_a_value_count_as_negative():
    assert count_negative(np.ma.masked_equal([-0.1, 0, 2, np.nan, -9999, -3], -9999)) == 2
    assert count_negative(xr.DataArray([[-1.0, 1.0]])) == 1


def test_scores_count_a_missing_estimate_as_zero_and_outside():
    kdp = np.array([[1, 4, 0], [0, np.nan, 0]])
    result = sweep(KDP_EST=kdp, KDP_LOWER=kdp - 1, KDP_UPPER=kdp + 1, PHIDP_EST=np.full((2, 3), 3))
    scores = score_against_truth(result.isel(azimuth=[1, 0]).transpose(), TRUTH)
    expected = {
        "kdp_rmse": np.sqrt(13 / 4),
        "kdp_coverage": 0.5,
        "heavy_coverage": 0.5,
        "estimated": 0.75,
        "phidp_rmse": 2,
        "phidp_coverage": np.nan,
        "pia_rmse": np.nan,
        "pia_coverage": np.nan,
    }
    assert scores == pytest.approx(expected, nan_ok=True)


def test_a_result_on_another_grid_is_refused():
    with pytest.raises(InputError, match="truth has"):
        score_against_truth(sweep(KDP_EST=[[1], [2]]), TRUTH)
