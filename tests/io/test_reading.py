import bz2
import gzip
import struct
import tarfile
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import xarray as xr

import bayeskdp
from bayeskdp.core.errors import InputError
from bayeskdp.io import limits
from bayeskdp.io.detect import detect_format
from bayeskdp.io.extract import extract_sweep
from bayeskdp.io.reading import open_radar
from bayeskdp.io.scan import open_scans
from bayeskdp.io.scans import group_scans
from bayeskdp.io.writing import write_radar


@pytest.fixture
def write(tmp_path, make_volume):
    def write(name, *sweeps, format="cfradial1"):
        write_radar(make_volume(*sweeps), tmp_path / name, format=format)
        return tmp_path / name

    return write


def refusal(path):
    with pytest.raises(InputError) as caught:
        open_radar(path)
    assert path.name in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("format", ["cfradial1", "cfradial2", "odim"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress])
def test_format_is_told_from_content(write, sweep, format, compress):
    path = write("scan.dat", sweep, format=format)
    path.write_bytes(compress(path.read_bytes()))
    tree = open_radar(str(path))
    path.unlink()
    np.testing.assert_array_equal(tree["sweep_0"].PHIDP, sweep.PHIDP)
    assert tree.attrs["source_files"] == "scan.dat"


def test_signatures_of_the_rarer_formats(tmp_path):
    path = tmp_path / "scan"
    heads = {"furuno": struct.pack("<HH", 156, 10) + bytes(152), "hpl": b"Filename:\tx", "metek": b"MRR 2403"}
    for kind, head in heads.items():
        path.write_bytes(head)
        assert detect_format(path) == kind
    with tarfile.open(path, "w") as archive:
        archive.addfile(tarfile.TarInfo("./navigation.txt"))
    assert detect_format(path) == "datamet"


@pytest.mark.parametrize("format", ["cfradial1", "cfradial2", "odim", "zarr"])
def test_one_sweep_keeps_its_name(write, make_sweep, format):
    upper = make_sweep(minute=1, elevation=2.0, seed=1)
    path = write("volume", make_sweep(), upper, format=format)
    tree = open_radar(path, sweep=1)
    assert list(tree.children) == ["sweep_1"]
    assert tree["sweep_fixed_angle"].values.tolist() == [2.0]
    np.testing.assert_array_equal(tree["sweep_1"].DBZH, upper.DBZH)
    write_radar(tree, path.with_name("again"), format=format)
    assert list(open_radar(path.with_name("again")).children) == ["sweep_1"]
    with pytest.raises(InputError, match="no sweep 2: it holds sweeps 0 to 1"):
        open_radar(path, sweep=2)


def test_ragged_cfradial1(write, make_sweep, tmp_path):
    long, short = make_sweep(), make_sweep(gates=40, minute=1)
    flat = xr.load_dataset(write("padded.nc", long, short)).drop_vars(["DBZH", "ZDR", "RHOHV"]).drop_attrs(deep=False)
    counts = np.repeat([60, 40], 24)
    flat["PHIDP"] = ("n_points", flat.PHIDP.values[np.arange(60) < counts[:, None]])
    flat["ray_n_gates"], flat["ray_start_index"] = ("time", counts), ("time", np.cumsum(counts) - counts)
    flat.to_netcdf(tmp_path / "ragged.nc", format="NETCDF3_64BIT")
    np.testing.assert_array_equal(open_radar(tmp_path / "ragged.nc")["sweep_1"].PHIDP, short.PHIDP)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "ragged.nc").read_bytes()[:-6000])
    assert "truncated" in refusal(tmp_path / "cut.nc")


def test_npz(sweep, tmp_path):
    np.savez(tmp_path / "rays.npz", phidp=sweep.PHIDP.values, range=sweep.range.values)
    np.testing.assert_array_equal(
        extract_sweep(open_radar(tmp_path / "rays.npz")["sweep_0"].dataset).phase, sweep.PHIDP
    )
    np.savez(tmp_path / "bare.npz", phidp=sweep.PHIDP.values)
    assert "range" in refusal(tmp_path / "bare.npz")


@pytest.mark.parametrize("format", ["cfradial1", "odim"])
def test_moment_files_are_grouped_and_joined(write, make_sweep, tmp_path, format):
    early, late = make_sweep(), make_sweep(minute=5)
    a, b, c, d = (
        write(f"{index}.dat", scan.drop_vars(["ZDR", "RHOHV", dropped]), format=format)
        for index, (dropped, scan) in enumerate([("DBZH", early), ("DBZH", late), ("PHIDP", early), ("PHIDP", late)])
    )
    twin = write("twin.dat", make_sweep(seed=3), format=format)
    missing = tmp_path / "missing"
    assert group_scans([a, b, missing, c, d, twin, tmp_path]) == [[a, c], [b, d], [missing], [twin], [tmp_path]]
    joined = open_radar([a, c])["sweep_0"]
    np.testing.assert_array_equal(joined.PHIDP, early.PHIDP)
    np.testing.assert_array_equal(joined.DBZH, early.DBZH)
    with pytest.raises(InputError, match=r"0\.dat and .*3\.dat .* one scan: they differ in time"):
        open_radar([a, d])
    with pytest.raises(InputError, match="both hold PHIDP"):
        open_radar([a, twin])


def test_moments_with_fewer_gates_are_padded(write, sweep):
    short = write("z.nc", sweep.drop_vars(["PHIDP", "ZDR", "RHOHV"]).isel(range=slice(30)))
    joined = open_radar([short, write("phase.nc", sweep.drop_vars("DBZH"))])["sweep_0"]
    np.testing.assert_array_equal(joined.PHIDP, sweep.PHIDP)
    np.testing.assert_array_equal(joined.DBZH, sweep.DBZH.where(sweep.range < 30 * 250))


def test_unusable_paths_are_named_with_the_cause(tmp_path):
    path = tmp_path / "scan.nc"
    assert "no such file" in refusal(path)
    assert "directory" in refusal(tmp_path)
    for content, cause in (
        (b"", "empty"),
        (b"rain, later\n" * 20, "not a radar"),
        (gzip.compress(b"x"), "not a radar"),
    ):
        path.write_bytes(content)
        assert cause in refusal(path)
    xr.Dataset({"temperature": ("x", [1.0])}).to_netcdf(path)
    assert "temperature" in refusal(path)
    with pytest.raises(InputError, match="no file"):
        open_radar([])


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_truncated_file(write, sweep, compress):
    path = write("scan.nc", sweep)
    path.write_bytes(compress(path.read_bytes())[:5000])
    assert "truncated" in refusal(path)


def test_vertical_pointing_is_refused(write, make_sweep):
    assert "vertically" in refusal(write("up.nc", make_sweep(elevation=90.0), format="cfradial2"))


def test_huge_declared_shapes_are_refused(write, sweep, tmp_path):
    path = write("scan.h5", sweep, format="odim")
    with h5py.File(path, "a") as file:
        del file["dataset1/data1/data"]
        file.create_dataset("dataset1/data1/data", shape=(10**6, 10**6), dtype="f4", chunks=(10, 10))
    assert "too large" in refusal(path)
    with zipfile.ZipFile(tmp_path / "rays.npz", "w") as archive, archive.open("phidp.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)})
    assert "too large" in refusal(tmp_path / "rays.npz")


def test_compressed_input_stops_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 2**20)
    monkeypatch.setattr(limits, "MAX_BLOCK_BYTES", 2**20)
    header, zeros = b"AR2V0006.".ljust(24), bytes(2**21)
    block, blob = bz2.compress(zeros), bytes(4) + zlib.compress(zeros)
    contents = {
        "gzip": gzip.compress(header + zeros),
        "gzip_in_members": gzip.compress(header + zeros) + gzip.compress(b"end"),
        "bzip2": bz2.compress(header + zeros),
        "nexrad": header + struct.pack(">i", len(block)) + block,
        "rainbow": b'<volume/>\n<BLOB blobid="0" size="%d" compression="qt">\n' % len(blob) + blob,
    }
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
        assert "too large" in refusal(tmp_path / name)


def test_a_site_can_be_given(write, sweep):
    path = write("scan.nc", sweep)
    tree = open_radar(path, site=(34.9, -86.1, 566))
    assert (tree.latitude, tree.longitude, tree.altitude) == (34.9, -86.1, 566)
    for site, cause in (((-86.1, 34.9), "and altitude"), ((134.9, 0, 0), "latitude must"), ("123", "and altitude")):
        with pytest.raises(InputError, match=cause):
            open_radar(path, site=site)


def test_a_path_stands_for_its_scan(make_sweep, make_volume, tmp_path):
    tree, window = make_volume(make_sweep(rays=120)), {"method": "moving-average", "freezing_level_km": 4}
    for name, fields in (("scan.nc", None), ("phase.nc", "PHIDP"), ("rest.nc", ["DBZH", "ZDR", "RHOHV"])):
        write_radar(tree, tmp_path / name, fields=fields, format="cfradial1")
    moments, expected = [tmp_path / "phase.nc", tmp_path / "rest.nc"], bayeskdp.estimate(tree, **window)
    for given in (str(tmp_path / "scan.nc"), moments):
        result = bayeskdp.estimate(given, **window)
        np.testing.assert_array_equal(result["sweep_0"].DBZH_CORR, expected["sweep_0"].DBZH_CORR)
    scans = open_scans([*moments, tmp_path / "scan.nc"], sweep=None, band=None, overrides=None)
    assert [scan.reader.source for scan in scans] == ["phase.nc, rest.nc", "scan.nc"]
    write_radar(result, path := tmp_path / "result.nc")
    assert bayeskdp.compare(path, tmp_path / "scan.nc").attrs["rmse_before"] == 0
    assert "Test" in bayeskdp.plot_result(path).get_suptitle()
    with pytest.raises(InputError, match="is an input"):
        write_radar(path, path)
