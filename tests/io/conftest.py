import numpy as np
import pytest
import xarray as xr


def _make_sweep(rays=24, gates=60, gate_m=250.0, minute=0, elevation=0.5, seed=0):
    """A rainy PPI that starts mid-turn, as real ones do, with no echo in the last gates."""
    rng = np.random.default_rng(seed)
    shape = (rays, gates)
    moments = {
        "PHIDP": (40 + np.linspace(0, 60, gates) + rng.normal(0, 2, shape), "degrees"),
        "DBZH": (rng.uniform(20, 45, shape), "dBZ"),
        "ZDR": (rng.uniform(0.2, 2, shape), "dB"),
        "RHOHV": (rng.uniform(0.95, 1, shape), "unitless"),
    }
    echo = np.arange(gates) < 0.8 * gates
    variables = {
        name: (("azimuth", "range"), np.where(echo, values, np.nan).astype(np.float32), {"units": units})
        for name, (values, units) in moments.items()
    }
    steps = np.roll(np.arange(rays), rays // 3) * np.timedelta64(250, "ms")
    coords = {
        "azimuth": (np.arange(rays) + 0.5) * 360 / rays,
        "range": ("range", (np.arange(gates) + 0.5) * gate_m, {"units": "meters"}),
        "elevation": ("azimuth", np.full(rays, elevation)),
        "time": ("azimuth", np.datetime64("2024-06-01T12:00", "ns") + np.timedelta64(minute, "m") + steps),
    }
    scalars = {"sweep_mode": "azimuth_surveillance", "sweep_fixed_angle": elevation}
    return xr.Dataset(variables | scalars, coords)


def _make_volume(*sweeps):
    site = {"latitude": 50.0, "longitude": 7.0, "altitude": 120.0, "frequency": [5.6e9]}
    root = xr.Dataset(coords=site, attrs={"instrument_name": "Test"})
    return xr.DataTree.from_dict({"/": root} | {f"sweep_{index}": sweep for index, sweep in enumerate(sweeps)})


@pytest.fixture
def make_sweep():
    return _make_sweep


@pytest.fixture
def make_volume():
    return _make_volume


@pytest.fixture
def sweep():
    return _make_sweep()


@pytest.fixture
def real_files(data_dir):
    return lambda pattern: sorted((data_dir / "real").glob(pattern))
