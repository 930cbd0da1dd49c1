"""A well-formed file with any one part missing or wrong gives a result or an InputError that names it."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from bayeskdp import InputError, load_params, open_radar, write_radar
from bayeskdp.io.polygons import read_polygons
from bayeskdp.io.scan import open_scan

pytestmark = pytest.mark.filterwarnings("ignore")

STORED = Path(__file__).parents[1] / "stored" / "v1"
SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
SCALARS = st.sampled_from([0, -1, 7, 10**6, 0.5, 1e30, np.nan, np.inf, "", "rhi", "km", "days since 1", "[]", "{}"])
ATTRIBUTES = st.none() | SCALARS | st.just(np.arange(3.0))
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.just(10**400) | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2),
    max_leaves=4,
)


def with_one_change(data, content):
    """JSON content with one member, at any depth, left out or replaced."""
    holder = whole = json.loads(json.dumps(content))
    while True:
        key = data.draw(st.sampled_from(sorted(holder) if isinstance(holder, dict) else range(len(holder))))
        if not (isinstance(holder[key], dict | list) and holder[key] and data.draw(st.integers(0, 3))):
            break
        holder = holder[key]
    if data.draw(st.booleans()):
        holder[key] = data.draw(JSON)
    else:
        del holder[key]
    return json.dumps(whole)


def wrong_array(data, values):
    """Of another shape or type, or with one or all of its values replaced."""
    value = data.draw(SCALARS)
    one = np.array([value, *[1] * (values.size - 1)]).reshape(values.shape)
    choices = [np.full(values.shape, value), one, np.array(value), values.T, values.ravel()[:0], values[..., None]]
    return choices[data.draw(st.integers(0, len(choices) - 1))]


def check_scan(data, path):
    """All the way from the file to the arrays that are estimated from, and to another file."""
    try:
        scan = open_scan(open_radar(path))
        for name in scan.wanted:
            sweep = scan.reader.extract(name, scan.sweeps[name])
            assert sweep.phase.shape[1] == sweep.range_km.size and sweep.gate_km > 0
    except InputError as error:
        assert path.name in str(error)
        return
    out, format = path.with_name("out"), data.draw(st.sampled_from(["cfradial2", "cfradial1", "odim", "fm301"]))
    try:
        write_radar(scan.data, out, format=format)
    except InputError:
        return
    assert out.stat().st_size


@pytest.fixture
def volume(make_sweep, make_volume):
    return make_volume(make_sweep(rays=4, gates=10).drop_vars(["ZDR", "RHOHV"]))


@pytest.mark.parametrize("format", ["cfradial1", "cfradial2"])
def test_cfradial(volume, tmp_path, format):
    write_radar(volume, path := tmp_path / "scan.nc", format=format)
    with xr.open_datatree(path, decode_times=False) as tree:
        intact = {node.path: node.to_dataset(inherit=False).load().drop_encoding() for node in tree.subtree}

    @SEEDED
    @given(st.data())
    def check(data):
        groups = {name: group.copy(deep=True) for name, group in intact.items()}
        group = groups[data.draw(st.sampled_from(sorted(groups, reverse=True)))]
        name = data.draw(st.sampled_from(sorted(group.variables)))
        variable, change = group.variables[name], data.draw(st.sampled_from(["values", "attribute", "missing"]))
        if change == "attribute":
            key = data.draw(st.sampled_from(["units", "scale_factor", "missing_value", "no_echo_values", "_Undetect"]))
            variable.attrs[key] = data.draw(SCALARS)
        else:
            del group[name]
        if change == "values":
            values = wrong_array(data, variable.values)
            dims = variable.dims if values.shape == variable.shape else [f"other_{x}" for x in range(values.ndim)]
            group[name] = (dims, values, variable.attrs)
        path.unlink()
        for where, group in groups.items():
            group.to_netcdf(path, "a" if path.exists() else "w", group=where, engine="h5netcdf")
        check_scan(data, path)

    check()


@pytest.mark.parametrize("is_ours", [True, False])
def test_odim(volume, tmp_path, is_ours):
    write_radar(volume, intact := tmp_path / "intact.h5")
    with h5py.File(intact, "r+") as file:
        if not is_ours:
            del file["how"].attrs["cf_metadata"], file["dataset1/how"].attrs["startazA"]
            file["dataset1/how"].attrs["astart"] = -0.5
        file.visit((nodes := []).append)
        places = [(node, key) for node in nodes for key in (None, *file[node].attrs)]
        notes = [place for place in places if place[1] == "cf_metadata"]

    @SEEDED
    @given(st.data())
    def check(data):
        node, key = data.draw(st.sampled_from(places) | st.sampled_from(notes if is_ours else places))
        with h5py.File(path := shutil.copyfile(intact, tmp_path / "scan.h5"), "r+") as file:
            if key is None:
                del file[node]
                if node.endswith("data") and (values := wrong_array(data, np.ones((4, 10)))).dtype.kind != "U":
                    file[node] = values
            elif key == "cf_metadata":
                file[node].attrs[key] = with_one_change(data, json.loads(file[node].attrs[key]))
            elif (value := data.draw(ATTRIBUTES)) is None:
                del file[node].attrs[key]
            else:
                file[node].attrs[key] = value
        check_scan(data, path)

    check()


@SEEDED
@given(data=st.data())
def test_npz(tmp_path, data):
    arrays = {"phidp": np.arange(24.0).reshape(3, 8), "range": 250.0 * np.arange(8), "azimuth": np.arange(3)}
    arrays |= {"dbzh": arrays["phidp"], "elevation": np.ones(3)}
    name = data.draw(st.sampled_from(sorted(arrays)))
    np.savez(path := tmp_path / "rays.npz", **arrays | {name: wrong_array(data, arrays[name])})
    check_scan(data, path)


@settings(SEEDED, max_examples=100)
@given(data=st.data())
def test_geojson(tmp_path, data):
    box = shapely.box(7, 50, 8, 51)
    shapes = (box, shapely.MultiPolygon([box]), shapely.GeometryCollection([box]))
    features = [{"type": "Feature", "properties": {"name": "a"}, "geometry": x.__geo_interface__} for x in shapes]
    content = {"type": "FeatureCollection", "crs": {"properties": {"name": "EPSG:4326"}}, "features": features}
    (path := tmp_path / "areas.json").write_text(with_one_change(data, content))
    try:
        polygons = read_polygons(path)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert all(polygon.is_valid and 0 < polygon.area < 720 * 180 for polygon in polygons.values())


@settings(SEEDED, max_examples=100)
@given(data=st.data())
def test_radar_json(tmp_path, data):
    text = with_one_change(data, json.loads((STORED / "radar-guided.json").read_bytes()))
    (path := tmp_path / "radar.json").write_text(text[: data.draw(st.just(len(text)) | st.integers(0, len(text)))])
    try:
        params = load_params(path)
    except InputError as error:
        assert "radar.json" in str(error)
    else:
        assert np.isfinite(list(params.values.values())).all()
