"""Where the radar stands, where its rays point, and where the user's areas lie."""

import json
import struct

import h5py
import numpy as np
import pyproj
import pytest
import shapely

from bayeskdp import InputError, RadarWarning, open_radar, write_radar
from bayeskdp.io.extract import extract_sweep
from bayeskdp.io.polygons import read_polygons
from bayeskdp.io.scan import open_scan
from bayeskdp.products.footprints import footprint

BOX = shapely.box(7.05, 50.02, 7.1, 50.06)  # north-east of the radar


def test_an_iris_site_in_the_south(real_files, tmp_path):
    content = bytearray(real_files("cor-main*")[0].read_bytes())
    latitude = 6144 + 12 + 168  # in the second record, after its header: a binary angle of four bytes
    struct.pack_into("<i", content, latitude, -struct.unpack_from("<i", content, latitude)[0])
    (tmp_path / "south").write_bytes(content)
    tree = open_radar(tmp_path / "south", sweep=9)
    assert (tree.latitude.item(), tree.longitude.item()) == pytest.approx((-9.331, -75.283), abs=1e-3)


def test_an_altitude_in_feet_is_converted(sweep, make_volume, tmp_path):
    tree = make_volume(sweep)
    tree.coords["altitude"] = ((), 1000.0, {"units": "ft"})
    assert extract_sweep(sweep, root=tree.to_dataset()).altitude_km == pytest.approx(0.3048)
    write_radar(tree, tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["where"].attrs["height"] == pytest.approx(304.8)


@pytest.mark.parametrize(("altitude", "cause"), [(np.nan, "is missing"), (-9999, "is missing"), (5600, "in feet")])
def test_a_doubtful_altitude_is_told(sweep, make_volume, altitude, cause):
    tree = make_volume(sweep)
    assert open_scan(tree).notes == open_scan(sweep).notes == []
    tree.coords["altitude"] = altitude
    with pytest.warns(RadarWarning, match=f"altitude.*{cause}"):
        open_scan(tree)


@pytest.mark.parametrize(
    ("group", "attrs", "first", "step"),
    [
        ("dataset1/how", {"astart": -7.5}, 0, 15),
        ("how", {"astart": -7.5}, 0, 15),
        ("dataset1/where", {"startaz": 100.0, "stopaz": 124.0}, 100.5, 1),
    ],
)
def test_odim_rays_without_angles_of_their_own(sweep, tmp_path, group, attrs, first, step):
    write_radar(sweep, path := tmp_path / "scan.h5")
    with h5py.File(path, "r+") as file:
        del file["how"], file["dataset1/how"]
        file.require_group(group).attrs.update(attrs)
    read = open_radar(path)["sweep_0"]
    np.testing.assert_allclose(read.azimuth, first + step * np.arange(24), atol=1e-6)
    np.testing.assert_array_equal(read.PHIDP, sweep.PHIDP)


def test_a_ppi_may_lie_about_zero_and_have_transition_rays(make_sweep):
    sweep = make_sweep(rays=120)
    elevation = np.where(np.arange(120) % 2, 359.97, 0.03)
    elevation[10:14] = [8, 6, 4, 2]  # from 30 to 42 degrees of azimuth, over the box
    whole = footprint(BOX, (7, 50), extract_sweep(sweep))
    found = footprint(BOX, (7, 50), extract_sweep(sweep.assign_coords(elevation=("azimuth", elevation))))
    assert whole.km2.sum() == pytest.approx(whole.whole_km2, rel=0.01)
    assert set(found.gates // 60) == set(whole.gates // 60) - {10, 11, 12, 13} != set(whole.gates // 60)
    with pytest.raises(InputError, match="needs a PPI"):
        footprint(BOX, (7, 50), extract_sweep(sweep.assign_coords(elevation=("azimuth", np.linspace(0, 30, 120)))))


def test_the_collection_from_make_valid_is_an_area():
    mended = shapely.make_valid(shapely.Polygon([(0, 0), (1, 0), (2, 0), (1, 0), (1, 1), (0, 1)]))
    assert mended.geom_type == "GeometryCollection"
    for form in (mended, shapely.to_geojson(mended)):
        assert read_polygons(form)[0].equals(shapely.box(0, 0, 1, 1))


def test_a_feature_without_geometry_is_named():
    with pytest.raises(InputError, match=r"^area Sieg has no geometry$"):
        read_polygons({"type": "Feature", "properties": {"name": "Sieg"}, "geometry": None})


def test_areas_in_another_system_are_converted():
    def read(shape, code):
        crs = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}}
        features = [{"type": "Feature", "geometry": shape.__geo_interface__}]
        return read_polygons(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))[0]

    assert read(BOX, 4326).equals(BOX)
    # In Tokyo, the old datum gives a place some 12 seconds of arc more longitude and less latitude than WGS 84.
    tokyo = shapely.box(139.7, 35.6, 139.8, 35.7)
    shift = 3600 * np.subtract(read(tokyo, 4301).bounds[:2], tokyo.bounds[:2])
    np.testing.assert_allclose(shift, [-12, 12], atol=0.6)
    utm = shapely.transform(BOX, pyproj.Proj("EPSG:32632"), interleaved=False)
    np.testing.assert_allclose(read(utm, 32632).bounds, BOX.bounds)
    with pytest.raises(InputError, match="crs"):
        read(BOX, 1)
