"""Every thread of a cluster flies. The clusters are the tests' own, on loopback."""

import contextlib
import os
import time
from pathlib import Path

import distributed
import pytest

from cosim.studies.batch import cluster
from cosim.studies.batch.job import Job, Outcome
from orbit.errors import InputError

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}


def meet(job, _scratch):
    """Stand in for a flight: pass once three processes fly, or crash or refuse as told."""
    print("what an FMU prints", flush=True)
    if job.refusal == "crash":
        os._exit(1)
    if job.refusal == "refuse":
        raise InputError("this machine is not fit")
    if not job.scenario_toml:
        return Outcome(job.run, "pass")
    folder, deadline = Path(job.scenario_toml), time.monotonic() + 60
    (folder / str(os.getpid())).touch()
    while len(list(folder.iterdir())) < 3:
        if time.monotonic() > deadline:
            raise InputError("fewer than three runs flew at once")
        time.sleep(0.05)
    return Outcome(job.run, "pass")


@contextlib.contextmanager
def flying(monkeypatch, tmp_path, **options):
    monkeypatch.setattr(cluster, "fly", meet)
    monkeypatch.setattr(cluster, "_OF_THIS_DASK_WORKER", cluster.Processes())
    monkeypatch.syspath_prepend(Path(__file__).parents[3])
    options |= {"processes": False, "local_directory": tmp_path / "scratch", **LOOPBACK}
    try:
        with (
            distributed.LocalCluster(scheduler_kwargs={"dashboard": False}, **options) as theirs,
            cluster.connect(0, theirs.scheduler_address) as client,
        ):
            yield theirs, lambda jobs: {o.run: o for o in cluster.outcomes(client, jobs, print)}
    finally:
        while not (idle := cluster._OF_THIS_DASK_WORKER._idle).empty():
            with idle.get() as process:
                assert process.poll() is None
            assert process.returncode == 0  # It ends by itself when its worker's pipe closes.


def test_each_thread_of_one_worker_flies_a_run(monkeypatch, tmp_path):
    (meeting := tmp_path / "meeting").mkdir()
    with flying(monkeypatch, tmp_path, n_workers=1, threads_per_worker=3) as (_, fly):
        outcomes = fly(Job(run, str(meeting), {}) for run in range(1, 8))
    assert [outcomes[run].verdict for run in range(1, 8)] == ["pass"] * 7
    assert len(list(meeting.iterdir())) == 3


@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_nothing(monkeypatch, tmp_path):
    (meeting := tmp_path / "meeting").mkdir()
    with flying(monkeypatch, tmp_path, n_workers=0, threads_per_worker=1) as (theirs, fly):
        theirs.adapt(minimum=0, maximum=3, interval="100 ms")
        assert len(fly(Job(run, str(meeting), {}) for run in range(1, 61))) == 60


@pytest.mark.slow
def test_a_run_that_crashes_fails_alone_and_a_refusal_ends_the_batch(monkeypatch, tmp_path):
    jobs = [Job(1, "", {}), Job(2, "", {}, "crash"), Job(3, "", {})]
    with flying(monkeypatch, tmp_path, n_workers=1, threads_per_worker=1) as (_, fly):
        outcomes = fly(jobs)
        with pytest.raises(InputError, match="not fit"):
            fly([Job(4, "", {}, "refuse")])
    assert [outcomes[run].verdict for run in (1, 2, 3)] == ["pass", "fail", "pass"]
    assert "crashed each process" in outcomes[2].cause
