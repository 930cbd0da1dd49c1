"""The manual's examples run, and it names what exists.

The pages run in one folder of small simulated files, with the names `bayeskdp` and `scan` given. Of the shell commands,
ours are run. Installing and the experiments take too long, so an experiment need only exist.
"""

import dataclasses
import functools
import gzip
import importlib.util
import re
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import shapely
import xarray as xr
from distributed import LocalCluster
from matplotlib.layout_engine import ConstrainedLayoutEngine

import bayeskdp
from bayeskdp.batch import cluster
from bayeskdp.cli import main
from bayeskdp.products.fields import BY_NAME
from bayeskdp.simulation.storm import simulate_pair
from experiments.manual import DOCS, examples

ROOT = DOCS.parent
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
TUTORIAL = DOCS / "tutorial.md"
NOT_RUN = {"dask", "make", "pip", "python", "source"}
# Each pattern is replaced before an example runs, to share the compiled shapes and to cut the samplers short.
CHEAPER = {
    r"(?m)^bayeskdp fit (?!.*--(quick|route))": "bayeskdp fit --quick ",
    r"simulate_storm\((seed=\w+)?\)": lambda x: f"simulate_storm({x[1] or 'seed=3'}, rays=96, gates=256, gate_m=150.0)",
    r"(?m)simulate_volume\((.*)\)(?=$|  #)": r"simulate_volume(replace(\1, rays=8))",
    r"(fit_hierarchy\(.*)priors, scans": r"\1{**fitted.params.values, 'noise_sd': priors['noise_sd']}, scans, draws=20",
    r"num_warmup=\d+, num_samples=\d+": "num_warmup=2, num_samples=2",
    r"NUTS\(inference.phase_model\)": "NUTS(inference.phase_model, max_tree_depth=2)",
}

pytestmark = pytest.mark.filterwarnings("ignore::bayeskdp.RadarWarning")


def runnable(page, *languages):
    return [example for example in examples(page) if example.language in languages]


@pytest.fixture(scope="module")
def files(tmp_path_factory, storm, storm_params):
    """A folder with a stand-in for each file that the manual names."""
    folder, scan = tmp_path_factory.mktemp("files"), storm.measured
    sweep = scan["sweep_0"].to_dataset(inherit=False)
    for name in ("scan.h5", "scans/scan.h5", "archive/scan.h5", "demo/storm.nc"):
        bayeskdp.write_radar(scan, folder / name)
    bayeskdp.write_radar(scan, folder / "cfradial.nc", format="cfradial1")
    for name, field in (("dBZ.vol", "DBZH"), ("uPhiDP.vol", "PHIDP")):
        bayeskdp.write_radar(scan, folder / name, format="cfradial2", fields=[field])
    (folder / "volume.gz").write_bytes(gzip.compress((folder / "scan.h5").read_bytes(), 1))
    np.savez(folder / "sweep.npz", phidp=sweep.PHIDP, range=sweep.range, dbz=sweep.DBZH, zdr=sweep.ZDR)
    stack = sweep.expand_dims(volume_time=sweep.time.values[:1])
    xr.DataTree.from_dict({"/": scan.to_dataset(), "sweep_0": stack}).to_zarr(
        folder / "archive.zarr", consolidated=False
    )

    storm_params.save(folder / "myradar" / "radar.json")
    radar, reference = simulate_pair(rays=16, gates=100, gate_m=400)
    bayeskdp.write_radar(bayeskdp.estimate(radar.measured, storm_params), folder / "result.nc")
    bayeskdp.write_radar(reference.measured, folder / "reference.h5")
    around = shapely.Point(float(scan.longitude), float(scan.latitude)).buffer(0.1)
    (folder / "catchments.geojson").write_text(shapely.to_geojson(around))
    return folder


@pytest.fixture(scope="module")
def threads():
    """A Dask cluster in this process, so that its worker shares the compiled programs."""
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as running:
        yield running


@pytest.fixture
def run(files, storm, threads, monkeypatch):
    """Runs a page's examples in order, among the files, and gives the names that they defined."""
    monkeypatch.chdir(files)
    monkeypatch.setitem(matplotlib.rcParams, "savefig.dpi", 20)
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)  # laying out costs more than drawing
    connect = cluster.connect
    monkeypatch.setattr(cluster, "connect", lambda _, *rest: connect(threads.scheduler_address, *rest))

    def call(page, *languages):
        names = {"__name__": "__main__", "bayeskdp": bayeskdp, "scan": storm.measured.copy(deep=True)}
        names["replace"] = dataclasses.replace  # for CHEAPER
        for language, code in runnable(page, *languages):
            code = functools.reduce(lambda text, change: re.sub(*change, text), CHEAPER.items(), code)
            if language == "python":
                exec(compile(code, str(page), "exec"), names)
            else:
                for line in code.replace("\\\n", "").splitlines():
                    run_command(*shlex.split(line, comments=True))
        return names

    return call


@functools.cache  # several pages show the same command
def run_command(*words):
    if not words or words[0] in NOT_RUN:
        return
    assert words[0] == "bayeskdp", f"no test runs {shlex.join(words)}"
    arguments = [
        str(found) for word in words[1:] for found in (sorted(Path().glob(word)) if "*" in word else []) or [word]
    ]
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 0, shlex.join(words)


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page, "python", "sh")], ids=lambda page: page.stem)
def test_the_examples_run(page, run):
    run(page, *(["sh"] if page == TUTORIAL else ["sh", "python"]))


def test_the_tutorial_gives_what_it_describes(data_dir, run, monkeypatch, capsys):
    from open_radar_data import DATASETS
    from pooch import file_hash

    def local_copy(name):
        if not (path := data_dir / "real" / name).exists():
            pytest.skip(f"no {name} in BAYESKDP_DATA/real")
        assert file_hash(str(path)) == DATASETS.registry[name]
        return str(path)

    monkeypatch.setattr(DATASETS, "fetch", local_copy)
    with pytest.warns(bayeskdp.RadarWarning) as caught:
        names = run(TUTORIAL, "python")

    explained = re.findall(r"(?m)^\| `([a-z ]+)` \|", TUTORIAL.read_text(encoding="utf-8"))
    given = {str(x.message) for x in caught if x.category is bayeskdp.RadarWarning}
    kinds = {next((start for start in explained if text.startswith(start)), text) for text in given}
    assert {explained[0]} <= kinds <= set(explained)
    printed = capsys.readouterr().out
    assert all(shown.code.strip() in printed for shown in runnable(TUTORIAL, "text"))
    core, edge = (names["means"].sel(area=name) for name in ("core", "edge"))
    assert core.RATE_UPPER > core.RATE_EST > core.RATE_LOWER > edge.RATE_UPPER > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_names_what_exists_and_hides_no_example(page):
    text = page.read_text(encoding="utf-8")
    assert {example.language for example in examples(page)} <= {"python", "sh", "text", "json"}
    assert not re.findall(r"(?m)^    bayeskdp .*", text), "put it in a fenced sh block"
    assert [x for x in re.findall(r"-m (experiments\.[a-z_]+)", text) if not importlib.util.find_spec(x)] == []
    paths = re.findall(r"`((?:bayeskdp|inference|statespace|experiments|tests)/[\w/.]*)`", text)
    assert [x for x in paths if not (ROOT / x).exists()] == []
    links = re.findall(r"\]\(([\w/.-]+)(?:#[^)]*)?\)", re.sub(r"(?s)```.*?```", "", text))
    assert [x for x in links if not (page.parent / x).exists()] == []


def test_the_reference_has_every_public_name_and_output_field():
    surface = (ROOT / "tests" / "public_surface.txt").read_text(encoding="utf-8")
    public = set(re.findall(r"(?m)^\w+\.(?:batch\.)?([A-Za-z]\w*)", surface))
    assert public - set(re.findall(r"\w+", (DOCS / "api.md").read_text(encoding="utf-8"))) == set()
    assert set(BY_NAME) - set(re.findall(r"`(\w+)`", (DOCS / "outputs.md").read_text(encoding="utf-8"))) == set()
