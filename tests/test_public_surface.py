"""What programs and stored files may rely on. Additions are fine; a change to a pinned line breaks users."""

import dataclasses
import inspect
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import typer
import xarray as xr

import bayeskdp
import bayeskdp.batch
import inference
import statespace
from bayeskdp.cli import app

HERE = Path(__file__).parent
STORED = HERE / "stored" / "v1"
LATER = HERE / "stored" / "v1-20496a2"  # the same format versions, from the release with 44 parameters


def outline(thing):
    """A signature without annotations, whose spelling depends on the versions of other packages."""
    signature = inspect.signature(thing)
    parameters = [
        p.replace(
            annotation=p.empty,
            default=... if dataclasses.is_dataclass(p.default) or inspect.isfunction(p.default) else p.default,
        )
        for p in signature.parameters.values()
    ]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def surface():
    lines = []
    for module in (bayeskdp, bayeskdp.batch, inference, statespace):
        for name in module.__all__:
            thing, where = getattr(module, name), f"{module.__name__}.{name}"
            is_builtin = inspect.isclass(thing) and issubclass(thing, BaseException | SimpleNamespace)
            lines.append(where + (outline(thing) if callable(thing) and not is_builtin else ""))
            for member, value in vars(thing).items() if inspect.isclass(thing) else ():
                if not member.startswith("_") and (inspect.isfunction(value) or isinstance(value, property)):
                    lines.append(f"{where}.{member}" + (outline(value) if inspect.isfunction(value) else ""))
    for name, command in typer.main.get_command(app).commands.items():
        lines += [f"bayeskdp {name} {flag}" for option in command.params for flag in option.opts if flag[0] == "-"]
    return sorted(lines)


def test_stored_values_without_the_newer_parameters_still_run_the_declaration():
    values = bayeskdp.load_params(STORED / "radar-guided.json").values
    assert "patch_weight" not in values
    params = bayeskdp.RadarParams(model="guided", values=values)
    scan = bayeskdp.open_radar(STORED / "result.nc")
    rays, _ = bayeskdp.clean_rays(scan, band="X")
    forecast = statespace.kalman_predictive(statespace.GUIDED, params.values, rays)
    assert float(abs(forecast.loc - rays.phase)[np.isfinite(rays.phase)].mean()) < 3


def test_names_signatures_and_flags_are_as_pinned():
    assert surface() == (HERE / "public_surface.txt").read_text("utf-8").splitlines()


def test_importing_changes_no_global_state():
    script = """
import jax, matplotlib
def state():
    return jax.config.jax_enable_x64, jax.config.jax_compilation_cache_dir, dict.copy(matplotlib.rcParams)
before = state()
import bayeskdp, inference, statespace
[getattr(module, name) for module in (bayeskdp, inference) for name in module.__all__]
assert state() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("path", sorted((HERE / "stored").glob("*/radar-*.json")), ids=lambda x: x.parent.name + x.stem)
def test_a_version_1_radar_json_loads_whole(path):
    loaded, stored = bayeskdp.load_params(path).to_dict(), json.loads(path.read_text("utf-8"))
    for key in ("model", "band", "parameters", "units", "widening", "fit", "draws"):
        assert loaded[key] == stored[key]


@pytest.mark.parametrize("path", sorted((HERE / "stored").glob("*/result*")), ids=lambda x: x.parent.name + x.name)
def test_a_version_1_result_opens_and_its_parameters_still_serve(path):
    stored = bayeskdp.open_radar(path)
    assert int(stored.attrs["bayeskdp_format_version"]) == 1
    again = bayeskdp.estimate(stored, path.parent / "radar-guided.json", band="X")["sweep_0"]
    old = stored["sweep_0"]
    assert {"KDP_EST", "KDP_SD", "PHIDP_UPPER", "PIA", "DBZH_CORR", "KDP_FLAG"} <= set(old.data_vars)
    assert not [name for name in again.data_vars if name.endswith("_INPUT")]
    # The model may improve, so a fresh estimate need only agree within what the stored one claimed.
    for name, estimate in (("KDP", "KDP_EST"), ("PHIDP", "PHIDP_EST"), ("PIA", "PIA")):
        inside = (old[f"{name}_LOWER"] <= again[estimate]) & (again[estimate] <= old[f"{name}_UPPER"])
        assert float(inside.where(old["KDP_EST"].notnull()).mean()) > 0.9


def test_a_version_1_posterior_opens_for_the_diagnostics():
    with xr.open_datatree(STORED / "posterior.nc") as posterior:
        assert {"posterior", "prior", "log_likelihood", "posterior_predictive"} <= set(posterior.children)
        stored = bayeskdp.load_params(STORED / "radar-paper.json").values
        assert inference.median_params(posterior)["noise_variance"] == pytest.approx(stored["noise_variance"], rel=0.1)
        assert not inference.prior_shift(posterior)["stayed"].sel(parameter="noise_variance")


def test_a_posterior_with_retired_parameters_still_runs_the_declaration(storm):
    with xr.open_datatree(LATER / "posterior.nc") as posterior:
        values = inference.median_params(posterior)
    assert "patch_weight" in values
    rays = bayeskdp.select_rays(storm.measured)
    forecast = statespace.kalman_predictive(statespace.GUIDED, values, rays)
    assert float(abs(forecast.loc - rays.phase)[np.isfinite(rays.phase)].mean()) < 3


def test_a_version_1_calibration_is_applied(storm, storm_params):
    with xr.open_datatree(LATER / "calibration.nc") as stored:
        assert {"posterior", "sample_stats"} <= set(stored.children)
        bias = float(stored["z_bias"])
    result = bayeskdp.estimate(storm.measured, storm_params, calibration=LATER / "calibration.nc")["sweep_0"]
    assert float((result["DBZH_CORR"] - result["DBZH"] - result["PIA"]).median()) == pytest.approx(-bias, abs=0.01)


def test_a_version_1_stack_opens_whole():
    with xr.open_datatree(LATER / "stack.nc") as plain:
        opened = bayeskdp.open_radar(LATER / "stack.nc")["sweep_0"]
        assert opened.sizes["volume_time"] == 2
        for name in ("PHIDP", "KDP_EST", "KDP_UPPER", "PIA"):
            np.testing.assert_array_equal(opened[name], plain["sweep_0"][name])
