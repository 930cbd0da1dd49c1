"""Compiled programs that are stored whole: a later process must use them, but never a stale or a damaged one."""

import os
import subprocess
import sys

import pytest

MODULE = """
import jax.numpy as jnp
from statespace.programs import UNOPTIMISED, jit_with

def same(x):
    return jnp.linalg.inv(jnp.linalg.inv(x * jnp.eye(2)))[0, 0].round()  # through LAPACK

@jit_with(UNOPTIMISED, "function")
def scaled(function, x):
    print("traced")
    return {factor} * function(x)

def plus(number):
    return jit_with(UNOPTIMISED)(lambda x: x + number)
"""


@pytest.fixture
def run(tmp_path):
    """The words that a fresh process prints. Its function is the package's own, or else the script's."""
    (package := tmp_path / "sums").mkdir()
    (cache := tmp_path / "cache").mkdir()
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}

    def call(factor=2, function="sums.same", x="3.0"):
        (package / "__init__.py").write_text(MODULE.format(factor=factor))
        script = f"import sums\ndef mine(x): return x + 1\nprint(sums.scaled({function}, {x}))"
        done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True)
        assert not done.returncode, done.stderr
        return done.stdout.decode().split()

    return call


def test_a_program_is_traced_again_only_after_an_edit_or_damage(run, tmp_path):
    assert run() == ["traced", "6.0"]
    assert run() == ["6.0"]
    [stored] = (tmp_path / "cache").glob("*-program")
    stored.write_bytes(stored.read_bytes()[:-20])
    assert run() == ["traced", "6.0"]
    assert run() == ["6.0"]
    assert run(factor=5) == ["traced", "15.0"]


def test_a_program_that_rests_on_the_users_code_or_on_a_closure_is_not_stored(run, tmp_path):
    assert run(function="mine", x="sums.plus(1)(0.0) + sums.plus(2)(0.0)") == ["traced", "8.0"]
    assert not list((tmp_path / "cache").glob("*-program"))
