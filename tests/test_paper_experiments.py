import dataclasses
import json

import numpy as np
import pytest

import bayeskdp
from bayeskdp.plot.maps import MapGrid
from bayeskdp.simulation.storm import simulate_pair
from experiments.paper import main, write_study
from experiments.paper_figures import figures
from experiments.paper_runs import DEFAULT, run_study
from experiments.paper_table import tabulate


@pytest.fixture(scope="module")
def study():
    radar, reference = simulate_pair(rays=16, gates=250, gate_m=160)
    shuffled = radar.truth.roll(azimuth=5, roll_coords=True)
    return run_study(radar.measured, truth=shuffled, reference=reference.measured)


def test_the_table_shows_what_learning_and_particles_bring(study):
    table = tabulate(study, study.steepest_ray)
    learned, printed = table["particle, learned"], table["particle, printed"]
    assert learned["fix"] < printed["fix"] < table["raw"]["fix"]
    assert learned["kdp_rmse"] < printed["kdp_rmse"] / 3
    assert learned["negative"] < min(table[rival]["negative"] for rival in ("moving average", "iterative"))
    assert table[DEFAULT]["kdp_rmse"] < table["moving average"]["kdp_rmse"]
    assert table[DEFAULT]["reference_rmse"] < table["raw"]["reference_rmse"]


def test_a_gate_that_one_method_lacks_counts_for_none(study):
    lost = study.runs["moving average"]["KDP_EST"] < 0
    iterative = study.runs["iterative"] | {"KDP_EST": np.where(lost, np.nan, study.runs["iterative"]["KDP_EST"])}
    fewer = dataclasses.replace(study, runs=study.runs | {"iterative": iterative})
    assert tabulate(study, 0)["moving average"]["negative"] > 0
    assert tabulate(fewer, 0)["moving average"]["negative"] == 0


def test_it_writes_the_table_and_six_figures(study, tmp_path):
    text = write_study(study, 3, tmp_path)
    assert sorted(path.name for path in tmp_path.glob("*.png")) == [f"figure{number}.png" for number in range(1, 7)]
    record = json.loads((tmp_path / "table.json").read_text())
    steps = np.diff(np.where(study.common, study.raw, np.nan)[3])
    assert record["table"]["raw"]["fix_ray"] == pytest.approx(np.nanmean(np.abs(steps)))
    assert f"| raw | {record['table']['raw']['fix_ray']:.3f} |" in text


def test_a_single_ray_without_truth_gives_the_ray_figures(study):
    one = [study.steepest_ray]
    ray = dataclasses.replace(
        study,
        measured=dataclasses.replace(study.measured, reflectivity=study.measured.reflectivity[one]),
        grid=MapGrid(study.grid.range_km, study.grid.azimuth[one], study.grid.elevation[one], is_rhi=False),
        raw=study.raw[one],
        runs={label: {name: values[one] for name, values in run.items()} for label, run in study.runs.items()},
        truth=None,
        reference=None,
    )
    assert [number for number, _ in figures(ray, 0)] == [1, 3, 4, 5, 6]
    assert set(tabulate(ray, 0)[DEFAULT]) == {"fix_ray", "negative_ray", "fix", "negative"}


def test_a_truth_of_another_shape_is_refused(tmp_path, capsys):
    bayeskdp.write_radar(bayeskdp.simulate_storm(rays=4, gates=200).measured, tmp_path / "scan.nc")
    bayeskdp.simulate_storm(rays=4, gates=50).truth.to_netcdf(tmp_path / "truth.nc")
    assert main([str(tmp_path / "scan.nc"), "--truth", str(tmp_path / "truth.nc"), "-o", str(tmp_path)]) == 2
    assert "the truth has (4, 50)" in capsys.readouterr().err
