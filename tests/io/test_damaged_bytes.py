"""Any cut or changed bytes give a result or an InputError, in each parser of our own."""

import bz2
import gzip
import io
import struct
import zlib
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bayeskdp import InputError, open_radar
from bayeskdp.io import reading
from bayeskdp.io.detect import container
from bayeskdp.io.scans import group_scans

SEEDED = settings(
    derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)


@cache
def intact():
    """The smallest file of each kind that reaches the end of our checks."""
    block, blob, arrays = bz2.compress(bytes(200)), bytes(4) + zlib.compress(bytes(200)), io.BytesIO()
    rainbow = b'<volume><scan name="a"><pargroup></pargroup><pargroup></pargroup><wavelen>0.032</wavelen>\n'
    rainbow += b'<!-- END XML -->\n<BLOB blobid="0" size="%d" compression="qt">\n' % len(blob) + blob
    words = [0x5546, 40, 1, 1, 6, 1, 1, 1, 0x445A, 11, *[0] * 11, 205, *[0] * 18]
    np.savez_compressed(arrays, phidp=np.ones((3, 8)), range=250.0 * np.arange(8), azimuth=np.arange(3))
    return {
        "rainbow": rainbow,
        "gzip": gzip.compress(rainbow, mtime=0),
        "bzip2": bz2.compress(rainbow),
        "nexrad": b"AR2V0006.".ljust(24) + 2 * (struct.pack(">i", len(block)) + block),
        "iris": struct.pack("<HHi", 27, 8, 500).ljust(480, b"\0") + struct.pack("<i", 533).ljust(20, b"\0"),
        "uf": 2 * (struct.pack(">I", 80) + struct.pack(">40H", *words) + struct.pack(">I", 80)),
        "npz": arrays.getvalue(),
    }


@st.composite
def damaged(draw, content):
    changed, place = bytearray(content), st.integers(0, len(content) - 1)
    for start, new in draw(st.lists(st.tuples(place, st.binary(min_size=1, max_size=4)), max_size=3)):
        changed[start : start + len(new)] = new
    return bytes(changed[: draw(st.none() | place)])


@SEEDED
@given(st.binary(max_size=300))
def test_detection(head):
    with suppress(InputError):
        assert isinstance(container(head), str)


@pytest.mark.parametrize("kind", ["rainbow", "gzip", "bzip2", "nexrad", "iris", "uf"])
def test_unpacking_and_headers(tmp_path, monkeypatch, make_volume, sweep, kind):
    """xradar is left out, so that a file that passes our checks goes on to our reading of its header."""
    volume = make_volume(sweep)
    del volume["frequency"]
    monkeypatch.setattr(reading, "read_with_xradar", lambda *_: volume.copy())
    monkeypatch.setattr(reading.gc, "collect", lambda: None)
    path = tmp_path / "scan"
    path.write_bytes(intact()[kind])
    assert kind == "nexrad" or 5e9 < open_radar(path)["frequency"].item() < 1e10

    @SEEDED
    @given(damaged(intact()[kind]))
    def check(content):
        path.write_bytes(content)
        assert group_scans([path]) == [[path]]
        try:
            frequency = open_radar(path).variables.get("frequency", 1)
        except InputError as error:
            assert str(error).startswith(str(path))
        else:
            assert 0 < frequency < np.inf

    check()


@SEEDED
@given(data=st.data())
def test_npz(tmp_path, data):
    (path := tmp_path / "rays.npz").write_bytes(data.draw(damaged(intact()["npz"])))
    try:
        sweep = open_radar(path)["sweep_0"]
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert all((sweep[name] == 1).all() for name in sweep.data_vars)  # zip's checksum lets no other value through
