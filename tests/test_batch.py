import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client

import bayeskdp
from bayeskdp.batch import cluster, run_batch
from bayeskdp.batch.archive import find_files, plan_jobs
from bayeskdp.batch.jobs import Job, Outcome, Writing, run_job
from bayeskdp.batch.recipe import Recipe
from bayeskdp.batch.staging import staging_folder
from bayeskdp.batch.time_limit import limited
from bayeskdp.cli import main

WINDOW = {"method": "moving-average"}
PATIENCE_S = 180
posix_only = pytest.mark.skipif(os.name != "posix", reason="kills process groups")


@pytest.fixture(scope="module")
def storm():
    return bayeskdp.simulate_storm(rays=8, gates=120, gate_m=250).measured


@pytest.fixture(autouse=True)
def _shared_cache(tmp_path_factory, monkeypatch):
    """Keeps the workers out of the user's cache folder."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "jax"))


def write_scans(storm, folder, names):
    """Scans that differ in reflectivity, so that each result can be traced to its input."""
    for number, name in enumerate(names):
        scan = storm.copy(deep=True)
        scan["sweep_0"]["DBZH"].values += number / 8
        bayeskdp.write_radar(scan, folder / name, format="cfradial2")
    return [folder / name for name in names]


def results(folder):
    return sorted(folder.rglob("*.bayeskdp.nc"))


def assert_complete(scans, folder):
    assert sorted(folder.iterdir()) == [folder / f"{scan.name}.bayeskdp.nc" for scan in scans]
    for scan, result in zip(scans, results(folder), strict=True):
        sweep = bayeskdp.open_radar(result)["sweep_0"]
        np.testing.assert_array_equal(sweep["DBZH"], bayeskdp.open_radar(scan)["sweep_0"]["DBZH"])
        assert np.isfinite(sweep["KDP_EST"]).any()


def without_cluster(inputs, folder, format="cfradial2", **options):
    """Plan a batch and run its open jobs here. Gives the jobs."""
    recipe = Recipe.checked(None, False, WINDOW | options)
    jobs = list(plan_jobs(find_files(inputs, [])[0], folder, format, recipe.content(), lambda *_: None))
    for job in jobs:
        if not job.is_done:
            assert run_job(job, recipe, Writing(folder / ".staging"), None).error == ""
    return jobs


def wait_for(condition, child):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert child.poll() is None, child.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def process(*arguments):
    """``python -m`` in a process group of its own, which ends with the block."""
    command = [sys.executable, "-m", *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as child:
        try:
            yield child
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["batch", "--method", "moving-average", *map(str, arguments)])
    return stop.value.code


def test_equal_names_get_separate_results_that_stay_theirs(storm, tmp_path):
    write_scans(storm, tmp_path, ["a/scan", "b/scan", "b/deep/scan"])
    a, b, out = tmp_path / "a", tmp_path / "b", tmp_path / "out"
    first = {job.files: job.output for job in without_cluster([b], out)}
    assert set(first.values()) == {out / "scan.bayeskdp.nc", out / "deep/scan.bayeskdp.nc"}
    both = without_cluster([a, b, b / "scan"], out)
    assert [job.is_done for job in both] == [False, True, True]
    assert first.items() < {job.files: job.output for job in both}.items() and len(results(out)) == 3
    assert [(job.output, job.is_done) for job in without_cluster([a], out)] == [(both[0].output, True)]


def test_results_hidden_files_and_loops_are_not_inputs(storm, tmp_path):
    scans = write_scans(storm, tmp_path, ["scan.nc"])
    (tmp_path / ".notes").write_text("rain")
    (tmp_path / "loop").symlink_to(tmp_path)
    without_cluster([tmp_path], tmp_path, format="zarr")
    without_cluster([tmp_path], tmp_path)
    assert list(find_files([tmp_path], [])[0]) == scans


def test_the_moments_of_a_scan_are_one_job(storm, tmp_path):
    for name in ("DBZH", "PHIDP"):
        scan = storm.copy()
        scan["sweep_0"].dataset = scan["sweep_0"].to_dataset().drop_vars({"DBZH", "PHIDP", "ZDR", "RHOHV"} - {name})
        bayeskdp.write_radar(scan, tmp_path / "in" / f"{name}.h5")
    (job,) = without_cluster([tmp_path / "in"], tmp_path / "out")
    assert "DBZH_CORR" in bayeskdp.open_radar(job.output)["sweep_0"]


@pytest.mark.parametrize("format", ["cfradial2", "cfradial1", "odim", "zarr"])
def test_a_result_is_kept_only_for_the_same_settings(storm, tmp_path, format):
    scans, out = write_scans(storm, tmp_path, ["scan"]), tmp_path / "out"
    runs = [without_cluster(scans, out, format, **options)[0] for options in ({}, {"seed": 0}, {"method": "iterative"})]
    assert [(job.is_done, job.replaces) for job in runs] == [(False, False), (True, False), (False, True)]
    assert "iterative" in bayeskdp.open_radar(runs[0].output).attrs["bayeskdp_settings"]


def test_other_parameters_are_other_settings(tmp_path):
    contents = []
    for band in "XXC":
        bayeskdp.printed_params(band).save(tmp_path / "radar.json")
        contents.append(Recipe.checked(tmp_path / "radar.json", False, {}).content())
    assert contents[0] == contents[1] != contents[2]


def test_a_changed_input_or_damaged_result_is_redone_but_a_moved_archive_is_not(storm, tmp_path):
    out = tmp_path / "out"
    changed, damaged, _ = write_scans(storm, tmp_path / "in", ["1", "2", "3"])
    jobs = without_cluster([tmp_path / "in"], out)
    shutil.copyfile(damaged, changed)
    jobs[1].output.write_bytes(jobs[1].output.read_bytes()[:5000])
    assert [job.is_done for job in without_cluster([tmp_path / "in"], out)] == [False, False, True]
    assert all(job.is_done for job in without_cluster([(tmp_path / "in").rename(tmp_path / "moved")], out))
    assert len(results(out)) == 3


def test_a_deadly_job_fails_alone_on_a_cluster_that_stays_on_loopback():
    def work(job):
        if job.record == "deadly":
            os._exit(1)
        return Outcome(job.files, job.output, "written")

    names = ["0", "deadly", *map(str, range(1, 9))]
    jobs = [Job((Path("in", name),), Path(name), "", name, False, False) for name in names]
    outcomes, held = {}, []
    with cluster.connect(None, 1, len(jobs)) as client:
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [item for member in family for item in member.net_connections() if item.status == "LISTEN"]
        for outcome in cluster.run_all(client, work, jobs):
            outcomes[outcome.files[0].name] = outcome
            held.append(len(client.futures))
    assert {item.laddr.ip for item in sockets} == {"127.0.0.1"}
    assert "deadly: its worker died" in outcomes.pop("deadly").error
    assert [outcome.status for outcome in outcomes.values()] == ["written"] * 9
    assert max(held) <= 2


@posix_only
def test_a_killed_batch_resumes_and_lists_bad_files(storm, tmp_path, capsys):
    scans, out = write_scans(storm, tmp_path / "in", [f"{number:02}" for number in range(12)]), tmp_path / "out"
    arguments = tmp_path / "in", "-o", out, "--workers", 1
    with process("bayeskdp", "batch", *arguments, "--method", "moving-average") as child:
        wait_for(lambda: len(results(out)) >= 2, child)
    finished = {path: path.stat().st_mtime_ns for path in results(out)}
    assert len(finished) < len(scans)

    (tmp_path / "in" / "empty").touch()
    assert command(tmp_path / "absent", *arguments) == 1
    shown = capsys.readouterr()
    assert f"{len(scans) - len(finished)} written, {len(finished)} already done, 2 failed" in shown.out
    assert shown.err.splitlines() == [
        f"failed: {tmp_path / 'absent'}: no such file or directory",
        f"failed: {tmp_path / 'in' / 'empty'}: the file is empty",
    ]
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    assert_complete(scans, out)


@posix_only
def test_a_given_cluster_survives_a_killed_worker_and_keeps_the_seed(storm, tmp_path):
    scans, out = write_scans(storm, tmp_path / "in", [f"{number:02}" for number in range(10)]), tmp_path / "out"
    options = {"method": "particle", "particles": 16, "seed": 3}
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    contact = "--scheduler-file", tmp_path / "scheduler.json"
    with ExitStack() as stack:
        stack.enter_context(process("dask", "scheduler", "--port", 0, *local, *contact))
        worker = "dask", "worker", "--no-nanny", "--nthreads", 2, *local, *contact
        workers = [stack.enter_context(process(*worker)) for _ in range(2)]
        client = stack.enter_context(Client(scheduler_file=contact[1], timeout=PATIENCE_S, set_as_default=False))
        client.wait_for_workers(2, timeout=PATIENCE_S)
        outcomes = run_batch(scans, out, printed=True, scheduler=client.scheduler.address, **options)
        statuses = [next(outcomes).status]
        # The busier one, so that work is lost with it.
        held = client.processing()
        pid = client.run(os.getpid)[max(held, key=lambda address: len(held[address]))]
        next(child for child in workers if child.pid == pid).kill()
        statuses += [outcome.status for outcome in outcomes]
        assert len(client.nthreads()) == 1
    assert statuses == ["written"] * len(scans)
    assert_complete(scans, out)
    for scan, result in zip(scans, results(out), strict=True):
        alone = bayeskdp.estimate(bayeskdp.open_radar(scan), bayeskdp.printed_params("X"), **options)
        np.testing.assert_array_equal(bayeskdp.open_radar(result)["sweep_0"]["KDP_EST"], alone["sweep_0"]["KDP_EST"])


def test_a_scheduler_out_of_reach_is_refused(storm, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert command(*write_scans(storm, tmp_path, ["scan"]), "-o", tmp_path / "out", "--scheduler", address) == 2
    assert capsys.readouterr().err.startswith(f"error: no Dask scheduler answers at '{address}'")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("empty -o out", "empty: no files"),
        ("absent -o out", "absent: no such file"),
        ("scan -o scan", "not a directory"),
        ("scan -o out --workers 0", "workers must be"),
        ("scan -o out --time-limit -1", "time limit must be"),
        ("scan -o out --fields KDP_EST,", "fields must be"),
        ("scan -o out --rain-rate", "rain rate needs"),
        ("scan -o out --params scan", "not valid JSON"),
    ],
)
def test_a_batch_that_cannot_work_does_not_start(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    Path("empty").mkdir()
    Path("scan").touch()
    assert command(*arguments.split()) == 2
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_second_run_leaves_the_staged_files_of_one_that_lives(tmp_path):
    with staging_folder(tmp_path) as first:
        with subprocess.Popen([sys.executable, "-c", ""]) as ended:
            dead = first.with_name(first.name.replace(f"-{os.getpid()}-", f"-{ended.pid}-"))
        elsewhere, forgotten = tmp_path / ".partial-batch-a", tmp_path / ".partial-batch-b"
        for folder in (first, dead, elsewhere, forgotten):
            folder.mkdir()
        for folder in (first, forgotten):
            os.utime(folder, (0, 0))
        with staging_folder(tmp_path):
            pass
        assert set(tmp_path.iterdir()) == {first, elsewhere}


@posix_only
def test_a_frozen_scheduler_ends_the_run(storm, tmp_path, monkeypatch):
    scans, contact = write_scans(storm, tmp_path, ["scan"]), tmp_path / "scheduler.json"
    local = "--host", "127.0.0.1", "--port", 0, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with process("dask", "scheduler", *local, "--scheduler-file", contact) as scheduler:
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"), scheduler)
        options = WINDOW | {"scheduler": json.loads(contact.read_text())["address"]}

        def freeze(stage, share):
            if stage == "Estimating":
                scheduler.send_signal(signal.SIGSTOP)
                monkeypatch.setattr(cluster, "ANSWER_TIMEOUT_S", 0.5)

        with pytest.raises(bayeskdp.InputError, match=r"has not answered.*resume"):
            list(run_batch(scans, tmp_path / "out", progress=freeze, **options))
        with pytest.raises(bayeskdp.InputError, match="no Dask scheduler answers"):
            list(run_batch(scans, tmp_path / "out", **options))


def test_a_scan_that_hangs_is_stopped_and_workers_share_a_gpu(tmp_path):
    def work(job, staging):
        try:
            with limited(0.5, staging, job.output):
                while job.record == "hangs":
                    pass
        except bayeskdp.InputError as error:
            return job.failure(str(error))
        return Outcome(job.files, job.output, "written", os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])

    jobs = [Job((Path("in", name),), Path(name), "", name, False, False) for name in ("hangs", "fine")]
    with staging_folder(tmp_path) as staging, cluster.connect(None, 1, len(jobs)) as client:
        errors = {outcome.files[0].name: outcome.error for outcome in cluster.run_all(client, work, jobs, staging)}
    assert "time limit of 0.5 s" in errors["hangs"] and errors["fine"] == "false"
