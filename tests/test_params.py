"""``radar.json`` as people edit and save it."""

import json

import pytest

import bayeskdp
from bayeskdp import InputError


@pytest.fixture
def path(tmp_path):
    params = bayeskdp.RadarParams(
        model="printed", band="X", values=bayeskdp.printed_params().values, draws={"b_low": [2.1, 2.5]}
    )
    params.save(tmp_path / "radar.json")
    assert bayeskdp.load_params(tmp_path) == params
    return tmp_path / "radar.json"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_it_survives_a_windows_editor(path, encoding):
    expected = bayeskdp.load_params(path)
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert bayeskdp.load_params(path) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"noise_variance": 2.0', '"noise_varience": 2.0', "'noise_varience' in parameters; did you mean 'noise_var"),
        ('"noise_variance": 2.0', '"noise_variance": -2.0', "noise_variance must be above 0, not -2.0"),
        ('"noise_variance": 2.0', '"noise_variance": NaN', "noise_variance must be a number"),
        ('"noise_variance": 2.0', '"noise_variance": "2"', "noise_variance must be a number"),
        ('"noise_variance": 2.0', '"noise_variance": 2,0', "not valid JSON at line"),
        ('"noise_variance": 2.0', '"noise_variance": 2, "noise_variance": 3', "given twice"),
        ('"noise_variance": 2.0,', "", "missing from parameters: noise_variance"),
        ('"band": "X"', '"Band": "X"', "did you mean 'band'"),
        ('"band": "X"', '"band": "K"', "band must be"),
        ('"model": "printed"', '"model": ["printed"]', "model must be"),
        ('"format_version": 1', '"format_version": 2', "upgrade bayeskdp"),
        ('"kdp": 1.0', '"kdp": 0.5', "widening of kdp"),
        ("[2.1, 2.5]", "2.1", "draws of b_low"),
    ],
)
def test_a_mistake_is_named_with_the_file(path, old, new, message):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=f"radar.json: .*{message}"):
        bayeskdp.load_params(path)


@pytest.mark.parametrize("content", [b"", b"\x89HDF\r\n\x1a\n\x00", json.dumps([1]).encode(), b"[" * 100_000, None])
def test_another_kind_of_file_is_refused(tmp_path, content):
    if content is not None:
        (tmp_path / "other.json").write_bytes(content)
    with pytest.raises(InputError, match=r"other\.json"):
        bayeskdp.load_params(tmp_path / "other.json")
