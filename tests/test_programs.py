"""An old program never answers for new code, and no file of the user's is deleted."""

import dataclasses
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import inference
import statespace as ss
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
