import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from bayeskdp.core.errors import InputError
from bayeskdp.io.extract import NoPhaseError, extract_sweep
from bayeskdp.io.reading import group_scans, open_radar
from bayeskdp.io.writing import write_radar

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:xradar", "ignore::bayeskdp.RadarWarning")

# File pattern: band, phase field, and the share of the first sweep that has no phase.
SCANS = {
    "2014-08-10*": ("X", "PHIDP", 0.0),
    "example_uf*": ("X", "UPHIDP", 0.0),
    "example_rays*": ("C", "differential_phase", 0.0),
    "20231127*": ("X", "uPhiDP", 0.30),
    "caxah*": ("X", "UPHIDP", 0.71),
    "Z__C_RJTD*": ("C", "PSIDP", 0.09),
    "MLL*": ("C", "uncorrected_differential_phase", 0.81),
    "cor-main*": ("C", "PHIDP", 0.83),
    "SUR*": ("C", "PHIDP", 0.53),
    "KLBB*": ("S", "PHIDP", 0.84),
    "MC3E*": ("S", "UPHIDP", 0.80),
}


def open_files():
    targets = []
    for link in Path("/dev/fd").glob("*"):
        with suppress(OSError):
            targets.append(os.fspath(link.readlink()))
    return " ".join(targets)


@pytest.mark.parametrize("pattern", SCANS)
def test_scan_is_read_and_means_the_same_after_writing(real_files, tmp_path, pattern):
    paths = real_files(pattern)
    tree = open_radar(paths, sweep=0)
    assert not any(path.name.removesuffix(".gz") in open_files() for path in paths)
    sweep = extract_sweep(tree["sweep_0"].to_dataset())
    band, field, empty = SCANS[pattern]
    assert (sweep.band, sweep.detected["phase_field"]) == (band, field)
    assert np.isnan(sweep.phase).mean() == pytest.approx(empty, abs=0.01)
    assert np.nanmax(sweep.reflectivity) > 40
    assert sweep.snr is None or 40 < np.nanmax(sweep.snr) < 100
    for format in ("cfradial2", "cfradial1", "odim"):
        write_radar(tree, tmp_path / format, format=format)
        again = extract_sweep(open_radar(tmp_path / format)["sweep_0"].to_dataset())
        assert again.detected == sweep.detected
        np.testing.assert_array_equal(again.phase, sweep.phase)
        np.testing.assert_array_equal(again.reflectivity, sweep.reflectivity)


@pytest.mark.parametrize(
    "pattern", ["2014-08-10*", "*uPhiDP.vol", "cor-main*", "KLBB*", "MC3E*", "example_uf*", "*.npz"]
)
def test_truncated_files_are_refused(real_files, tmp_path, pattern):
    content = real_files(pattern)[0].read_bytes()
    (tmp_path / "cut").write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match=r"cut: .*truncated"):
        open_radar(tmp_path / "cut")


def test_refusals(real_files):
    with pytest.raises(InputError, match="vertically"):
        open_radar(real_files("sgpxsapr*"))
    with pytest.raises(NoPhaseError, match=r"DBZH, .*VRADH"):
        extract_sweep(open_radar(real_files("T_PAZA*"))["sweep_0"].to_dataset())
    with pytest.raises(InputError, match="one scan"):
        open_radar(real_files("*.mvol"))


def test_only_moment_files_are_grouped(real_files):
    groups = [group for group in group_scans(real_files("*")) if len(group) > 1]
    assert groups == [real_files("20231127*"), real_files("Z__C_RJTD*")]
