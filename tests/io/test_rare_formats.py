"""Furuno and DataMet files, built here byte by byte in the layout that xradar reads."""

import gzip
import io
import struct
import tarfile

import numpy as np
import pytest

import bayeskdp
from bayeskdp.io.scan import open_scan

RAYS, GATES, GATE_M = 36, 80, 250
PHASE = np.tile(np.linspace(20.0, 60.0, GATES), (RAYS, 1))
DBZ = np.rint(PHASE) / 2 + 15
ECHO = np.arange(GATES) < 70  # both formats write count 0 beyond it


def counts(values, offset, step, dtype):
    return (np.rint((values - offset) / step) * ECHO).astype(dtype)


def furuno(version):
    date, items = (2021, 7, 30, 16, 0, 0), 0b100010  # the bits of DBZH and PHIDP
    if version == 10:
        header = bytearray(156)
        struct.pack_into("<HH" + "H5Bx" * 2, header, 0, 156, 10, *date, *date[:5], 20)
        struct.pack_into("<3i", header, 26, 5_355_000, 1_324_000, 3800)
        struct.pack_into("<5H", header, 96, 1, 30, RAYS, GATES, GATE_M)
        struct.pack_into("<H", header, 136, items)
    else:
        header = bytearray(80)
        struct.pack_into("<8H", header, 0, 80, 3, *date)
        struct.pack_into("<9H", header, 16, 47, 4, 0, 15, 26, 0, 4, 700, 30)
        struct.pack_into("<3H", header, 42, RAYS, GATES, 100 * GATE_M)
        struct.pack_into("<7H", header, 62, *date, items)
    angles = np.array([[0, 1000 * ray + 500, 150, 0] for ray in range(RAYS)], "<u2")
    moments = counts(DBZ, -327.68, 0.01, "<u2"), counts(PHASE, -360 * 32768 / 65535, 360 / 65535, "<u2")
    return bytes(header) + np.hstack([angles, *moments]).tobytes()


def datamet():
    def lines(**values):
        return "".join(f"{key}={value}\n" for key, value in values.items()).encode()

    members = {
        "navigation.txt": lines(orig_lat=41.9, orig_lon=14.6, orig_alt=700),
        "archiviation.txt": lines(measure="CZ")
        + lines(measure="PHIDP", dt_acq="2019-07-10-0700", elevation_number=1, scan_type="VOLUMETRICA", origin="SITE"),
    }
    moments = {"CZ": (DBZ, -32.0, 0.5, 8), "PHIDP": (PHASE, -180.0, 360 / 65535, 16)}
    for name, (values, offset, step, bits) in moments.items():
        members[f"{name}/calibration.txt"] = members[f"{name}/1/calibration.txt"] = lines(offset=offset, slope=step)
        members[f"{name}/1/generic.txt"] = lines(bitplanes=bits, nlines=RAYS, ncols=GATES)
        members[f"{name}/1/navigation.txt"] = lines(Rangeoff=125.0, Rangeres=GATE_M, Azoff=5.0, Azres=10.0, Eloff=1.5)
        members[f"{name}/1/SCAN.dat"] = counts(values, offset, step, f"<u{bits // 8}").tobytes()
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(f"./{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


FILES = {
    "scan.scnx": lambda: furuno(10),
    "scan.scnx.gz": lambda: gzip.compress(furuno(10)),
    "scan.scn": lambda: furuno(3),
    "scan.scn.gz": lambda: gzip.compress(furuno(3)),
    "volume.tar": datamet,
    "volume.tar.gz": lambda: gzip.compress(datamet()),
}


@pytest.mark.parametrize("name", FILES)
def test_the_values_come_through_and_can_be_written_again(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name]())
    bayeskdp.write_radar(bayeskdp.open_radar(tmp_path / name), tmp_path / "again.nc")
    for path in (name, "again.nc"):
        scan = open_scan(bayeskdp.open_radar(tmp_path / path), sweep=None, band=None, overrides=None)
        sweep = scan.reader.extract("sweep_0", scan.sweeps["sweep_0"])
        np.testing.assert_allclose(sweep.phase, np.where(ECHO, PHASE, np.nan), atol=0.01)
        np.testing.assert_allclose(sweep.reflectivity, np.where(ECHO, DBZ, np.nan), atol=0.01)
        assert sweep.gate_km == pytest.approx(0.25)
        assert sweep.band == ("X" if name.startswith("scan") else None)


def test_an_old_furuno_file_without_its_suffix_is_told_so(tmp_path):
    (tmp_path / "scan.bin").write_bytes(furuno(3))
    with pytest.raises(bayeskdp.InputError, match=r"scan\.bin.*\.scn"):
        bayeskdp.open_radar(tmp_path / "scan.bin")
