"""A user's model, with a covariate of its own, through the whole product."""

import dataclasses
import importlib
import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import bayeskdp
import statespace
from bayeskdp import InputError, RadarModel, RadarWarning
from bayeskdp.batch.recipe import Recipe
from bayeskdp.cli import main
from bayeskdp.validation.metrics import score_against_truth

SOURCE = """
import jax.numpy as jnp
from numpyro import distributions as dist
import bayeskdp
from statespace import Model, Normal, Quantities

def transition(gate, state, shocks):
    return state[0] + 2 * gate.gate_km * state[1], state[1] + jnp.sqrt(gate.roughness * gate.gate_km) * shocks[1]

declaration = Model(
    states=("phidp", "kdp"),
    initial=lambda gate, shocks: (jnp.hypot(1, gate.start_error) * shocks[0], shocks[1]),
    transition=transition,
    observe=lambda gate, state: Normal(state[0], (gate.noise_per_width * gate.width) ** 2),
    report=lambda gate, state: Quantities(*state, 0.0),
)
priors = {"roughness": dist.LogNormal(-2.0, 1.0), "noise_per_width": dist.LogNormal(0.0, 1.0)}
mine = bayeskdp.RadarModel("mine", declaration, priors, covariates=lambda sweep: {"width": sweep.WRADH})
"""
NOISE_PER_WIDTH = 1.5


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("own")
    (path / "my_radar_model.py").write_text(SOURCE)
    return path


@pytest.fixture(scope="module")
def mine(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        return importlib.import_module("my_radar_model").mine


@pytest.fixture(scope="module")
def scene():
    """Phase whose noise is in proportion to a field that only the user's model reads."""
    storm = bayeskdp.simulate_storm(band="C", seed=2, rays=24, gates=160, gate_m=200.0)
    sweep, rng = storm.measured["sweep_0"].to_dataset(), np.random.default_rng(0)
    width = sweep.PHIDP.copy(data=rng.uniform(0.5, 3, sweep.PHIDP.shape)).drop_attrs()
    phase = 40 + storm.truth.PHIDP.values + NOISE_PER_WIDTH * width.values * rng.normal(size=width.shape)
    phase = np.where(storm.truth.scored.values > 0, phase, np.nan)
    return sweep.assign(PHIDP=sweep.PHIDP.copy(data=phase), WRADH=width), storm.truth


@pytest.fixture(scope="module")
def fitted(scene, mine):
    return bayeskdp.fit(scene[0], model=mine, route="quick")


def test_the_fit_finds_the_effect_of_the_covariate_and_reports_it(fitted, tmp_path):
    assert fitted.params.values["noise_per_width"] == pytest.approx(NOISE_PER_WIDTH, rel=0.08)
    fitted.save(tmp_path)
    assert "noise_per_width" in (tmp_path / "report.html").read_text("utf-8")
    assert bayeskdp.load_params(tmp_path) == fitted.params


def test_estimate_draws_and_whole_rays_agree(scene, mine, fitted):
    sweep, truth = scene
    result = bayeskdp.estimate(sweep, fitted.params, model=mine, rain_rate=True)
    assert score_against_truth(result, truth)["phidp_rmse"] < 1.5
    assert float(result.RATE_EST.max()) > 10

    rays, coords = bayeskdp.clean_rays(sweep, model=mine)
    used = np.isfinite(rays.phase)
    np.testing.assert_allclose(rays.covariates["width"][used], sweep.WRADH.values.T[used], rtol=1e-6)
    kdp = statespace.kalman_marginals(mine.declaration, fitted.params.values, rays).kdp.mean
    assert float(abs(xr.DataArray(np.asarray(kdp), coords, ("range", "azimuth")) - result.KDP_EST).max()) < 0.01

    draws = bayeskdp.draw_posterior(sweep, fitted.params, model=mine, count=64)
    assert float((abs(draws.KDP.mean("draw") - result.KDP_EST) / result.KDP_SD).median()) < 0.3


def test_particles_give_their_sample_size_and_warn_of_a_collapse(scene, mine, fitted):
    sure = dataclasses.replace(fitted.params, values={"roughness": 1e-4, "noise_per_width": 0.02}, draws={})
    with pytest.warns(RadarWarning, match="collapsed"):
        collapsed = bayeskdp.estimate(scene[0], sure, model=mine, method="particle", particles=300)
    sound = bayeskdp.estimate(scene[0], fitted.params, model=mine, method="particle", particles=300)
    assert float(collapsed.PARTICLE_ESS.median()) < 60 < float(sound.PARTICLE_ESS.median()) <= 300
    assert "collapsed" not in sound.attrs["bayeskdp_notes"]


def test_the_command_imports_the_model_and_only_when_told(scene, mine, fitted, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys.modules["bayeskdp.cli.estimate"], "use_compilation_cache", lambda: None)
    bayeskdp.write_radar(scene[0], "scan.nc")
    fitted.params.save("radar.json")
    command = ["estimate", "scan.nc", "-o", "out.nc", "--params", "radar.json"]
    for extra, status in (([], 2), (["--model", "my_radar_model:other"], 2), (["--model", "my_radar_model:mine"], 0)):
        with pytest.raises(SystemExit) as stop:
            main([*command, *extra])
        assert stop.value.code == status
    errors = capsys.readouterr().err
    assert "give it as --model my_module:NAME" in errors
    assert "has no RadarModel other; it has mine" in errors
    assert json.loads(bayeskdp.open_radar("out.nc").attrs["bayeskdp_parameters"])["model"] == "mine"


def test_a_batch_notices_an_edited_model(mine, fitted):
    edited = dataclasses.replace(mine, covariates=lambda sweep: {"width": 2 * sweep.WRADH})
    same, again, other = (Recipe.checked(fitted.params, False, {"model": x}).content() for x in (mine, mine, edited))
    assert json.dumps(same) == json.dumps(again) != json.dumps(other)


def test_a_model_that_gained_a_parameter_still_takes_its_old_file(scene, mine, fitted):
    old = dataclasses.replace(fitted.params, values={"roughness": 0.1}, draws={})
    with pytest.raises(InputError, match="missing from parameters: noise_per_width"):
        bayeskdp.estimate(scene[0], old, model=mine)
    with_default = bayeskdp.estimate(scene[0], old, model=dataclasses.replace(mine, defaults={"noise_per_width": 2.0}))
    whole = dataclasses.replace(old, values={"roughness": 0.1, "noise_per_width": 2.0})
    assert with_default.KDP_SD.equals(bayeskdp.estimate(scene[0], whole, model=mine).KDP_SD)


@pytest.mark.parametrize("base", ["guided", None])
def test_a_model_can_start_from_a_built_in_one(storm, storm_params, base):
    copy = RadarModel("copy", statespace.GUIDED, {} if base else dict(storm_params.values), base=base)
    ours = bayeskdp.estimate(storm.measured, dataclasses.replace(storm_params, model="copy"), model=copy)
    assert ours["sweep_0"]["KDP_EST"].equals(bayeskdp.estimate(storm.measured, storm_params)["sweep_0"]["KDP_EST"])


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (lambda sweep: {"width": sweep.WRADH.values.T}, r"width must be .* the shape \(160, 24\)"),
        (lambda sweep: {"width": sweep.WRADH[:, 1:]}, "width must be .* the shape"),
        (lambda sweep: {"width": sweep.WRADH[::-1]}, "another azimuth"),
        (lambda sweep: {"width": sweep.WRADH.where(sweep.WRADH < 2)}, "width is NaN or infinite at"),
        (lambda sweep: {"width": 1.0, "roughness": 1.0}, "roughness has the name of a parameter"),
        (lambda sweep: {"width": 1.0, "gate_km": 1.0}, "gate_km has a name that every gate has"),
        (lambda sweep: {"width": sweep.WIDTH}, "WIDTH.*the sweep has PHIDP"),
        (lambda sweep: {"breadth": sweep.WRADH}, "reads gate.width, which is none of .*breadth"),
        (lambda sweep: sweep.WRADH, "must give names and fields"),
    ],
)
def test_a_mistake_in_a_covariate_is_named(scene, mine, fitted, covariates, message):
    with pytest.raises(InputError, match=message):
        bayeskdp.estimate(scene[0], fitted.params, model=dataclasses.replace(mine, covariates=covariates))


def test_a_built_in_name_is_refused(scene, mine):
    with pytest.raises(InputError, match="name of a built-in model"):
        bayeskdp.fit(scene[0], model=dataclasses.replace(mine, name="guided"))


@pytest.mark.parametrize("name", ["inference", "statespace"])
def test_a_file_that_hides_one_of_our_packages_is_named(tmp_path, name):
    (tmp_path / f"{name}.py").write_text("")
    command = [sys.executable, "-c", "import bayeskdp; bayeskdp.fit"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert f"{name}.py hides the package" in done.stderr.splitlines()[-1]
