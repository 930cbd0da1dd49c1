"""The notebooks run, at a small size."""

import pytest

from experiments.refresh_notebooks import NOTEBOOKS, execute

SMALL = {'{"rays": 120, "gates": 500}': '{"rays": 64, "gates": 256, "gate_m": 150.0}'}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path):
    outputs = [output for cell in execute(path, SMALL).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert path.stat().st_size < 300_000
