"""Forks, CPU quotas, devices and the compilation cache."""

import os
import subprocess
import sys
import zlib

import pytest

from bayeskdp.io import cache
from statespace.threads import usable_cores

SCRIPT = """
import os, pathlib, jax, jax.numpy as jnp
from bayeskdp.io.cache import use_compilation_cache
from statespace.threads import pool

with jax.default_device(second := jax.devices()[1]):
    assert pool().submit(jnp.zeros, 1).result().device == second
assert pool().submit(jnp.zeros, 1).result().device != second

use_compilation_cache()  # after JAX's first program, as in a notebook
jnp.ones(3)
assert list(pathlib.Path(jax.config.jax_compilation_cache_dir).glob("*-cache"))

if os.fork() == 0:
    try:
        pool()
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and moves the cache with XDG_CACHE_HOME")
def test_threads_follow_the_default_device_a_late_cache_fills_and_a_fork_is_refused(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "XDG_CACHE_HOME": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    assert "spawn" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 16),
        ({"cpu.max": "max 100000"}, 16),
        ({"cpu.max": "250000 100000"}, 3),
        ({"pod/cpu.max": "50000 100000", "pod/job/cpu.max": "max 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 16),
    ],
)
def test_a_cpu_quota_limits_the_threads(tmp_path, monkeypatch, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    for name, text in {"membership": "0::/pod/job\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_cores(tmp_path, tmp_path / "membership") == cores


def test_cut_and_old_entries_leave_our_cache_and_nothing_else_does(tmp_path):
    whole = zlib.compress(bytes(range(256)) * 20)
    first, cut, empty = (f"jit_f-{digit * 64}-cache" for digit in "abc")
    for name, content in {first: whole, cut: whole[:-3], empty: b"", "my-cache": b"rain"}.items():
        (tmp_path / name).write_bytes(content)
    cache.remove_damaged(tmp_path)
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == [first, "my-cache"]
    cache.trim(tmp_path, 0)
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["my-cache"]
