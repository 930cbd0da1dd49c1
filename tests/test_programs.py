"""An old program never answers for new code, and no file of the user's is deleted."""

import dataclasses
import os
import pickle
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import inference
import statespace as ss
from bayeskdp.io.cache import own_folder
from statespace.programs import UNOPTIMISED, jit_with

MODULE = """
from statespace.programs import UNOPTIMISED, jit_with

FACTOR = 2

@jit_with(UNOPTIMISED)
def scaled(x):
    return FACTOR * x
"""


def run(script, folder, **environment):
    done = subprocess.run([sys.executable, "-c", script], cwd=folder, env=os.environ | environment, capture_output=True)
    assert not done.returncode, done.stderr.decode()
    return done.stdout.decode().split()


def test_a_constant_changed_in_one_process_does_not_reach_the_next(tmp_path):
    (tmp_path / "cache").mkdir()
    (tmp_path / "sums").mkdir()
    (tmp_path / "sums" / "__init__.py").write_text(MODULE)
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert run("import sums; sums.FACTOR = 5; print(sums.scaled(3.0))", tmp_path, **cache) == ["15.0"]
    assert run("import sums; print(sums.scaled(3.0))", tmp_path, **cache) == ["6.0"]


def test_a_new_model_sees_a_changed_global():
    setting = {"variance": 1.0}
    model = ss.Model(
        states=("phidp",),
        initial=lambda gate, shocks: (0 * shocks[0],),
        transition=lambda gate, state, shocks: state,
        observe=lambda gate, state: ss.Normal(state[0], setting["variance"]),
        report=lambda gate, state: ss.Quantities(*[state[0]] * 3),
    )
    rays = ss.Rays(np.zeros((1, 1), np.float32), {"gate_km": 1.0})

    def variance(model):
        return np.exp(-2 * inference.held_out_log_density(model, {"unused": 0.0}, rays)[0]) / (2 * np.pi)

    assert variance(model) == pytest.approx(1, rel=1e-4)
    setting["variance"] = 4.0
    assert variance(dataclasses.replace(model)) == pytest.approx(4, rel=1e-4)


def test_a_model_that_is_sent_to_a_worker_twice_is_traced_once():
    traced = []
    program = jit_with(UNOPTIMISED, "model")(lambda model, x: traced.append(model) or x)
    mine = dataclasses.replace(ss.PAPER)
    for _ in range(2):
        program(pickle.loads(pickle.dumps(mine)), 1.0)
    assert len(traced) == 1


COMMAND = """
import sys
from bayeskdp.cli.traces import stored_traces
{before}
with stored_traces({model!r}):
    from statespace import backscatter, programs
    {during}

    @programs.jit_with(programs.UNOPTIMISED)
    def slope(x):
        print("traced")
        return x * backscatter.BACKSCATTER["S"]["kdp_break"]

    print(round(float(slope(10.0))))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache with XDG_CACHE_HOME")
def test_the_commands_stored_traces_answer_only_for_the_source_that_they_came_from(tmp_path):
    for package in ("bayeskdp", "inference", "statespace"):
        shutil.copytree(Path(ss.__file__).parents[1] / package, tmp_path / package)
    edit = "open('statespace/backscatter.py', 'a').write('BACKSCATTER[\"S\"][\"kdp_break\"] = 3')"
    change = "import statespace.backscatter as b; b.BACKSCATTER['S']['kdp_break'] = 2"

    def command(before="", during="", model=None):
        script = COMMAND.format(before=before, during=during, model=model)
        return run(script, tmp_path, XDG_CACHE_HOME=str(tmp_path / "cache"))

    assert command(before=change) == ["traced", "20"]
    assert command() == ["traced", "11"]
    assert command() == ["11"]
    assert command(model="mine:MODEL", during=change) == ["traced", "20"]
    assert command(during=edit) == ["traced", "11"]
    assert command() == ["traced", "30"]


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache with XDG_CACHE_HOME")
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    own_folder("traces").chmod(0o777)
    assert own_folder("traces") is None


def test_the_users_own_cache_folder_loses_no_file(tmp_path):
    files = [tmp_path / name for name in ("thesis-cache", f"jit_theirs-{'a' * 64}-cache")]
    for path in files:
        path.write_text("not compressed")
    run("import bayeskdp; bayeskdp.use_compilation_cache()", tmp_path, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    assert sorted(tmp_path.iterdir()) == sorted(files)


def test_two_threads_that_meet_a_new_shape_trace_it_once():
    traced, together = [], threading.Barrier(2)

    @jit_with(UNOPTIMISED | {"xla_option_of_another_release": True}, "power")
    def raised(power, x):
        traced.append(x.shape)
        time.sleep(0.2)
        return x**power

    def work(x):
        together.wait()
        return float(raised(2, np.full(3, x, np.float32))[0])

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(work, [2, 3])) == [4, 9]
    assert len(traced) == 1
    assert jax.grad(lambda x: raised(2, x))(3.0) == 6
