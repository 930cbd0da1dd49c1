import io
import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import QuadMesh
from xradar.georeference import antenna_to_cartesian

from bayeskdp.core.errors import InputError
from bayeskdp.physics.beam import beam_position, slant_range
from bayeskdp.plot.result import plot_result
from bayeskdp.quality.flags import Flag
from bayeskdp.simulation.settings import SceneSettings
from bayeskdp.simulation.storm import simulate_scene

FACTS = {"phase_field": "PHIDP", "period": 180, "offset": 150.0, "phase_sign": 1, "phase_units": "degrees"}


def truth_as_result(rays=36, gates=200, gate_m=250.0):
    """The measured sweep with the truth in place of an estimate."""
    measured, truth = simulate_scene(SceneSettings(rays=rays, gates=gates, gate_m=gate_m, period=180.0, offset=150.0))
    sweep = measured["sweep_0"].to_dataset().assign_attrs(bayeskdp_detected=json.dumps(FACTS))
    for name, spread in (("KDP", 0.05 + 0.1 * truth.KDP), ("PHIDP", 0.5 + 0.1 * truth.KDP)):
        estimate = truth[name].where(truth.scored)
        sweep[f"{name}_EST"], sweep[f"{name}_SD"] = estimate, spread.where(truth.scored)
        sweep[f"{name}_LOWER"] = (estimate - 1.645 * spread).assign_attrs(level=0.9)
        sweep[f"{name}_UPPER"] = estimate + 1.645 * spread
    return sweep.assign(KDP_FLAG=(~truth.scored).astype("uint8"))


def as_rhi(sweep):
    rays = sweep.sizes["azimuth"]
    turned = sweep.assign_coords(elevation=("azimuth", np.linspace(0.5, 20, rays))).swap_dims(azimuth="elevation")
    return turned.assign_coords(azimuth=("elevation", np.full(rays, 171.0))).assign(sweep_mode="rhi")


@pytest.fixture(scope="module")
def result():
    return truth_as_result()


def maps(figure):
    return [axes for axes in figure.axes if axes.get_title() and isinstance(next(iter(axes.collections), 0), QuadMesh)]


def ray_panel(figure):
    return next(axes for axes in figure.axes if axes.get_title().startswith("Ray"))


def legend(figure):
    return [text.get_text() for text in ray_panel(figure).get_legend().get_texts()]


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def test_a_rain_rate_is_drawn_with_the_width_of_its_interval(result):
    rate = 20 * result.KDP_EST
    figure = render(plot_result(result.assign(RATE_EST=rate, RATE_LOWER=0.75 * rate, RATE_UPPER=1.25 * rate)))
    largest = {axes.get_title(): axes.collections[0].get_array().max() for axes in maps(figure)}
    assert largest["Rain rate"] == pytest.approx(float(rate.max()))
    assert largest["Uncertainty of the rate"] == pytest.approx(0.5 * float(rate.max()))


def test_a_ppi_has_its_maps_and_the_ray_with_the_largest_rise(result):
    figure = render(plot_result(result))
    steepest = int(result.PHIDP_EST.max("range").argmax("azimuth"))
    assert maps(figure)[-1].get_title() == "What became of each gate"
    assert len(maps(figure)) == 5
    assert ray_panel(figure).get_title().startswith(f"Ray {steepest},")
    assert "90% interval" in legend(figure)
    east, north = maps(figure)[0].lines[0].get_xydata()[-1]
    assert np.degrees(np.arctan2(east, north)) % 360 == pytest.approx(float(result.azimuth[steepest]))


def test_reflectivity_attenuation_and_the_reason_for_a_rejection_are_shown(result):
    pia = 0.3 * result.PHIDP_EST.fillna(0)
    flags = result.KDP_FLAG.where(result.azimuth > 20, int(Flag.NOT_WEATHER | Flag.BIOLOGICAL))
    figure = render(plot_result(result.assign(PIA=pia, DBZH_CORR=result.DBZH + pia, KDP_FLAG=flags), ray=5))
    panels = {axes.get_title(): axes.collections[0] for axes in maps(figure)}
    assert panels["Attenuation"].get_array().max() == pytest.approx(float(pia.max()))
    fates = panels["What became of each gate"]
    names = [label.get_text() for label in fates.colorbar.ax.get_yticklabels()]
    assert (fates.get_array() == names.index("insects or birds")).sum() == 2 * result.sizes["range"]
    measured = next(axes for axes in figure.axes if axes.get_ylabel() == "Z (dBZ)" and axes.lines).lines[0]
    np.testing.assert_allclose(measured.get_ydata(), result.DBZH[5], atol=1e-3)


def test_a_no_data_code_is_not_drawn_as_a_phase(result):
    coded = result.assign(PHIDP=result.PHIDP.where(result.KDP_FLAG == 0, -0.7))
    shown = maps(plot_result(coded))[0].collections[0].get_array()
    assert shown.count() == int((result.KDP_FLAG == 0).sum())


def test_each_gate_is_drawn_where_it_lies_and_a_sector_stays_open(result):
    sector = result.isel(azimuth=[33, 34, 35, 0, 1, 3])
    sector["KDP_EST"] = xr.ones_like(sector.PHIDP) * sector.azimuth
    mesh = maps(plot_result(sector))[2].collections[0]
    shown, corners = mesh.get_array()[:, -1], mesh.get_coordinates()[:, -1].data
    middles = (corners[1:] + corners[:-1])[~shown.mask]
    assert sorted(shown.compressed()) == sorted(sector.azimuth.values)
    np.testing.assert_allclose(np.degrees(np.arctan2(*middles.T)) % 360, shown.compressed())


@pytest.mark.parametrize(
    ("change", "facts"),
    [
        (lambda phase: phase, {}),
        (np.radians, {"phase_units": "radians"}),
        (lambda phase: -phase % 180, {"phase_sign": -1, "offset": 30.0}),
    ],
)
def test_the_measured_phase_is_unfolded_onto_the_estimate(result, change, facts):
    changed = result.assign(PHIDP=change(result.PHIDP)).assign_attrs(bayeskdp_detected=json.dumps(FACTS | facts))
    points, estimate = (line.get_ydata() for line in ray_panel(plot_result(changed)).lines)
    assert np.nanmax(estimate) > 100
    np.testing.assert_array_equal(np.isfinite(points), np.isfinite(estimate))
    assert np.nanmedian(np.abs(points - estimate)) < 4


def test_flagged_gates_show_no_measurement(result):
    flagged = result.assign(KDP_FLAG=result.KDP_FLAG + (result.range < 5e3))
    assert np.isnan(ray_panel(plot_result(flagged, ray=3)).lines[0].get_ydata()[:20]).all()


def test_a_baseline_has_no_uncertainty(result):
    figure = plot_result(result.drop_vars([name for name in result if name.endswith(("_SD", "_LOWER", "_UPPER"))]))
    assert len(maps(figure)) == 4
    assert legend(figure) == ["Measured, unfolded", "Estimate"]


def test_an_rhi_is_drawn_as_range_and_height(result):
    panel = maps(plot_result(as_rhi(result)))[0]
    assert panel.get_ylabel().startswith("Height")
    assert panel.collections[0].get_coordinates()[..., 1].max() == pytest.approx(50 * np.sin(np.radians(20.3)), abs=0.3)


@pytest.mark.parametrize("rays", [5, [5]])
def test_a_single_ray_has_no_map(result, rays):
    assert len(plot_result(result.isel(azimuth=rays)).axes) == 2


def test_rays_without_angles_have_no_map(result):
    assert len(plot_result(result.drop_vars(["azimuth", "elevation", "time"])).axes) == 2


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_dry_sweep_draws(result):
    dry = result.assign({name: result[name] * np.nan for name in result if name.startswith(("KDP_", "PHIDP_"))})
    figure = render(plot_result(dry.assign_attrs(bayeskdp_detected=json.dumps(FACTS | {"offset": None}))))
    assert ray_panel(figure).texts[0].get_text() == "No estimate on this ray"


def test_a_volume_shows_its_first_estimate_and_names_what_it_lacks(result):
    tree = xr.DataTree.from_dict({"sweep_0": result[["DBZH"]], "sweep_10": result, "sweep_2": result})
    assert plot_result(tree).get_suptitle().startswith("sweep 2,")
    for choice, message in (({"sweep": 0}, "no KDP_EST"), ({"sweep": 11}, "no sweep 11"), ({"ray": 36}, "no ray 36")):
        with pytest.raises(InputError, match=message):
            plot_result(tree, **choice)


def test_beam_geometry_matches_xradar_and_inverts():
    range_km, elevation = np.linspace(1, 250, 9), np.array([[0.5], [12.0]])
    _, north, height = antenna_to_cartesian(1e3 * range_km, 0.0, elevation)
    ground_km, height_km = beam_position(range_km, elevation)
    np.testing.assert_allclose(1e3 * np.array([ground_km, height_km]), [north, height], atol=0.01)
    np.testing.assert_allclose(slant_range(ground_km, elevation), [range_km, range_km])


def test_importing_loads_neither_pyplot_nor_colour_maps():
    script = "import sys, bayeskdp.plot.result; print({'matplotlib.pyplot', 'cmweather'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.strip() == "set()"
