import json
import os
import subprocess
import sys
import warnings
from typing import get_args

import numpy as np
import pytest
import xarray as xr

import bayeskdp
from bayeskdp.cli import flags, main, terminal
from bayeskdp.cli.detected import describe
from bayeskdp.core import settings
from bayeskdp.fitting import routes as fitting
from bayeskdp.io import cache
from bayeskdp.io.writing import WRITERS
from bayeskdp.simulation.storm import simulate_pair

WINDOW = ("--method", "moving-average")
# Runs the command, then prints the loaded modules as the last line.
LISTING = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from bayeskdp.cli import main; main()"


@pytest.fixture
def run(capsys, monkeypatch):
    """The command in this process, where it must leave JAX's settings alone: gives status, stdout and stderr."""
    for command in ("demo", "estimate", "fit"):
        monkeypatch.setattr(sys.modules[f"bayeskdp.cli.{command}"], "use_compilation_cache", lambda: None)

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.fixture(scope="module")
def storm():
    return bayeskdp.simulate_storm(band="C", rays=12, gates=200, gate_m=200).measured


@pytest.fixture
def scan(storm, tmp_path):
    bayeskdp.write_radar(storm, tmp_path / "scan.nc")
    return tmp_path / "scan.nc"


def in_new_process(*arguments, cache_home=None):
    """The loaded modules and stderr. With ``cache_home`` the command chooses its own cache folder there."""
    environment = dict(os.environ)
    if cache_home:
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        environment["XDG_CACHE_HOME"] = str(cache_home)
    command = [sys.executable, "-c", LISTING, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split()), done.stderr


def recorded(path, name):
    return json.loads(bayeskdp.open_radar(path).attrs[f"bayeskdp_{name}"])


def test_help_loads_no_numerical_library():
    modules, _ = in_new_process("estimate", "--help")
    assert "typer" in modules
    assert not modules & {"numpy", "jax", "xarray"}


def test_version_as_a_module():
    done = subprocess.run([sys.executable, "-m", "bayeskdp", "--version"], capture_output=True, text=True, check=True)
    assert done.stdout == f"bayeskdp {bayeskdp.__version__}\n"


def test_the_choices_are_those_of_the_library():
    assert get_args(flags.Method) == settings.METHODS
    assert get_args(flags.Attenuation) == (*settings.ATTENUATION_METHODS, "none")
    assert get_args(flags.Route) == fitting.ROUTES
    assert get_args(flags.Format) == tuple(WRITERS)


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache on Linux only")
def test_given_parameters_load_no_sampler_and_fill_the_cache(scan, tmp_path):
    bayeskdp.printed_params("C").save(tmp_path / "radar.json")
    arguments = "estimate", scan, "-o", tmp_path / "out.nc", "--params", tmp_path / "radar.json"
    modules, stderr = in_new_process(*arguments, cache_home=tmp_path / "cache")
    assert "jax" in modules
    assert not modules & {"numpyro", "blackjax", "arviz", "arviz_base", "arviz_stats", "distributed", "matplotlib"}
    assert stderr == ""
    for folder in ("jax", "traces"):
        assert list((tmp_path / "cache" / "bayeskdp" / folder).glob("*-*-*"))


def test_a_cache_that_cannot_be_made_is_silent(scan, tmp_path):
    _, stderr = in_new_process("estimate", scan, "-o", tmp_path / "out.nc", *WINDOW, cache_home=scan / "cache")
    assert stderr == ""
    assert (tmp_path / "out.nc").exists()


def test_the_cache_keeps_what_was_used_last(tmp_path):
    entries = [tmp_path / f"jit_f-{age:064}-cache" for age in range(5)]
    for age, path in enumerate(entries):
        path.write_bytes(bytes(100))
        os.utime(path, (1000 - age, 1000 - age))
    cache.trim(tmp_path, 250)
    assert sorted(tmp_path.iterdir()) == entries[:2]


def test_estimate_gives_the_library_result(run, scan, tmp_path):
    status, out, err = run("estimate", scan, "-o", tmp_path / "out.h5", "--plot", tmp_path / "new/out.png", *WINDOW)
    assert (status, err) == (0, "")
    assert "phase=PHIDP" in out and "period 360" in out
    expected = bayeskdp.estimate(bayeskdp.open_radar(scan), method="moving-average")
    written = bayeskdp.open_radar(tmp_path / "out.h5")
    np.testing.assert_array_equal(written["sweep_0"]["KDP_EST"], expected["sweep_0"]["KDP_EST"])
    assert (tmp_path / "new/out.png").read_bytes().startswith(b"\x89PNG")


def test_flags_reach_the_estimate(run, scan, tmp_path):
    output = tmp_path / "out.nc"
    options = "--printed --level 0.8 --freezing-level 3 --attenuation none --forward --particles 9 --seed 4"
    overrides = "--field rhohv= --period 180 --phase-sign -1 --offset 20 --nodata -99 --sweep 0 --band c"
    status, out, err = run("estimate", scan, "-o", output, "--format", "cfradial1", *f"{options} {overrides}".split())
    assert status == 0
    expected = {"level": 0.8, "freezing_level_km": 3, "attenuation": None, "smooth": False, "particles": 9, "seed": 4}
    assert recorded(output, "settings").items() >= expected.items()
    assert recorded(output, "parameters")["parameters"] == bayeskdp.printed_params("C").values
    assert "period 180 degrees, falling" in out and " 20.0 degrees" in out
    assert err.startswith("warning: no RHOHV") and err.count("\n") == 1
    assert "sweep_start_ray_index" in xr.load_dataset(output)


@pytest.mark.parametrize("command", ["estimate", "fit"])
@pytest.mark.parametrize("kind", ["missing", "empty", "truncated", "text", "netcdf", "phaseless"])
def test_an_unusable_file_is_named_and_harms_nothing(run, storm, scan, tmp_path, command, kind):
    bad = tmp_path / f"{kind}.nc"
    if kind == "phaseless":
        bayeskdp.write_radar(storm.map_over_datasets(lambda sweep: sweep.drop_vars("PHIDP", errors="ignore")), bad)
    elif kind == "netcdf":
        xr.Dataset({"temperature": ("day", [1.0, 2.0])}).to_netcdf(bad)
    elif kind != "missing":
        bad.write_bytes({"empty": b"", "truncated": scan.read_bytes()[:9000], "text": b"rain\n" * 99}[kind])
    earlier = tmp_path / "out" / ("result.nc" if command == "estimate" else "radar.json")
    earlier.parent.mkdir()
    earlier.write_text("earlier")

    status, out, err = run(command, bad, "-o", earlier if command == "estimate" else earlier.parent)
    assert (status, out) == (2, "")
    assert err.startswith("error: ") and bad.name in err and err.count("\n") == 1
    assert list(earlier.parent.iterdir()) == [earlier] and earlier.read_text() == "earlier"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("estimate scan.nc -o scan.nc", "is an input"),
        ("estimate scan.nc -o radar.json --format odim --params radar.json", "is an input"),
        ("estimate scan.nc -o radar.json --format odim --params .", "is an input"),
        ("estimate scan.nc -o out.nc --plot scan.nc", "is an input"),
        ("estimate scan.nc -o out.png --format odim --plot out.png", "separate paths"),
        ("estimate scan.nc -o out.nc --plot out.txt", "suffix"),
        ("estimate scan.nc -o out.txt", "suffix"),
        ("estimate scan.nc -o scan.nc/out.nc", "not a directory"),
        ("estimate scan.nc -o out.nc --params absent.json", "absent.json"),
        ("estimate scan.nc -o out.nc --params radar.json --printed", "choose one"),
        ("estimate scan.nc -o out.nc --params radar.json --model phase", "radar.json: the parameters are for"),
        ("estimate scan.nc -o out.nc --level 90", "level must be"),
        ("estimate scan.nc -o out.nc --field PHIDP", "joined by"),
        ("estimate scan.nc -o out.nc --field phi=PHIDP", "role"),
        ("fit scan.nc -o out --quick --route nuts", "contradict"),
        ("fit scan.nc -o out --fix b_low=high", "needs a number"),
        ("fit scan.nc -o scan.nc", "not a directory"),
        ("demo -o scan.nc", "not a directory"),
    ],
)
def test_a_bad_option_is_refused_before_any_reading(run, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scan.nc").write_text("reading this would give another error")
    bayeskdp.printed_params().save("radar.json")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, err = run(*arguments.split())
    assert status == 2 and cause in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_failing_plot_keeps_the_result_and_the_old_picture(run, scan, tmp_path, monkeypatch):
    def fail_midway(figure, path, **options):
        path.write_bytes(b"half")
        raise RuntimeError("no font")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail_midway)
    (tmp_path / "out.png").write_text("earlier")
    status, _, err = run("estimate", scan, "-o", tmp_path / "out.nc", "--plot", tmp_path / "out.png", *WINDOW)
    assert status == 2 and "no font" in err and "the result is in" in err
    assert "KDP_EST" in bayeskdp.open_radar(tmp_path / "out.nc")["sweep_0"]
    assert (tmp_path / "out.png").read_text() == "earlier"


def test_only_radar_warnings_show_and_each_once(capsys, monkeypatch):
    monkeypatch.setattr(sys, "warnoptions", [])
    with terminal.plain_warnings():
        warnings.simplefilter("always")
        for _ in range(2):
            warnings.warn("a reader's remark", UserWarning, stacklevel=1)
            warnings.warn("two\nlines", bayeskdp.RadarWarning, stacklevel=1)
    assert capsys.readouterr().err == "warning: two lines\n"


def test_a_volume_is_described_in_a_few_lines():
    facts = {"phase_field": "PHIDP", "nodata": "NaN", "band": "S", "period": 360.0, "phase_sign": 1}
    sweeps = {str(number): facts | {"offset": 60.0 + number} for number in (0, 2, 3, 4)}
    sweeps["4"] |= {"phase_field": "UPHIDP", "offset": float("nan")}
    text = "\n".join(describe(sweeps))
    assert "sweeps 0, 2-4:" in text and "phase=PHIDP [0, 2-3]" in text and "phase=UPHIDP [4]" in text
    assert text.count("period 360") == 1 and "60.0 to 63.0 degrees" in text


def test_compare_reports_what_it_writes(run, tmp_path):
    radar, reference = simulate_pair(rays=12, gates=100, gate_m=300)
    scan, second, result = (tmp_path / name for name in ("x.nc", "s.nc", "result.nc"))
    bayeskdp.write_radar(radar.measured, scan)
    bayeskdp.write_radar(reference.measured, second)
    run("estimate", scan, "-o", result, *WINDOW)
    status, out, _ = run("compare", result, second, "-o", tmp_path, "--min-dbz", 20)
    figures = json.loads((tmp_path / "comparison.json").read_text())
    assert status == 0 and figures["min_dbz"] == 20
    assert f"bias {figures['bias_after']:+.1f} dB" in out

    status, _, err = run("compare", scan, second, "-o", tmp_path)
    assert status == 2 and "x.nc" in err and "DBZH_CORR" in err


def test_fit_takes_many_scans_and_estimate_takes_its_file(run, scan, tmp_path):
    bayeskdp.write_radar(bayeskdp.simulate_storm(band="C", seed=1, rays=4, gates=200).measured, tmp_path / "next.nc")
    options = "--model", "paper", "--quick", "--fix", "noise_variance=5"
    status, out, _ = run("fit", scan, tmp_path / "next.nc", "-o", tmp_path / "fit", *options)
    assert status == 0 and not out.startswith("Wrote")
    assert sorted(path.name for path in (tmp_path / "fit").iterdir()) == ["posterior.nc", "radar.json", "report.html"]
    params = bayeskdp.load_params(tmp_path / "fit")
    assert (params.model, params.values["noise_variance"], params.fit["sweeps"]) == ("paper", 5, 2)

    assert run("estimate", scan, "-o", tmp_path / "out.nc", "--params", tmp_path / "fit/radar.json")[0] == 0
    assert recorded(tmp_path / "out.nc", "parameters")["parameters"] == params.values


def test_the_demo_prints_the_error_of_the_files_that_it_writes(run, tmp_path):
    status, out, err = run("demo", "-o", tmp_path)
    assert (status, err) == (0, "")
    assert all(str(path) in out for path in tmp_path.iterdir())
    truth = xr.load_dataset(tmp_path / "truth.nc")
    kdp = bayeskdp.open_radar(tmp_path / "result.nc")["sweep_0"]["KDP_EST"].fillna(0).values
    rmse = np.sqrt(np.mean((kdp - truth["KDP"].values)[truth["scored"].values] ** 2))
    assert "simulated" in out and f"{rmse:.2f} degrees/km" in out
    assert rmse < 0.3 * truth["KDP"].values[truth["scored"].values].std()
