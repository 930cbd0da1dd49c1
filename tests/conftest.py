import os
from importlib.metadata import version
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("PYART_QUIET", "1")
# Compiling takes most of the time, so workers and later runs share the programs.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".cache" / "jax"))
Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).mkdir(parents=True, exist_ok=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")
# A quarter less time for the small programs that tests compile. XLA aborts on a flag that its release lacks.
if version("jaxlib").startswith("0.10."):
    flags = "backend_optimization_level=1", "cpu_parallel_codegen_split_count=1", "cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in flags))


@pytest.fixture(scope="session")
def data_dir():
    """The folder with real/ and truth/; tests that need it skip where it is absent."""
    folder = Path(os.environ.get("BAYESKDP_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no radar test data: set BAYESKDP_DATA")
    return folder


@pytest.fixture(scope="session")
def storm():
    """A small simulated X-band scene. Its 256 gates keep every test on one compiled shape."""
    import bayeskdp

    return bayeskdp.simulate_storm(seed=3, rays=96, gates=256, gate_m=150.0)


@pytest.fixture(scope="session")
def storm_params(storm):
    import bayeskdp

    return bayeskdp.fit(storm.measured, route="quick").params
