"""Real Dask clusters on the loopback address."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import pytest

import botorch_ptr as ptr
from tests.support import beam, remote
from tests.support.waiting import until

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture
def cluster_of(tmp_path, pytestconfig, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath))
    monkeypatch.setattr("botorch_ptr.execution.clusters.QUIET_SECONDS", 1)
    monkeypatch.setattr("botorch_ptr.execution.clusters.LIMIT_SECONDS", 3)
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}

    @contextmanager
    def start(workers, **options):
        with (
            distributed.LocalCluster(
                n_workers=workers, threads_per_worker=1, **local, **options
            ) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield cluster, client

    return start


def statuses(study):
    return [trial.status for trial in study.trials]


def test_a_killed_worker_costs_no_run(cluster_of, tmp_path):
    study = beam.study(initial=100)
    with cluster_of(2) as (_, client):
        study.optimize(partial(remote.die_once, tmp_path), 12, executor=client, progress=False)
    table = study.to_dataframe()
    assert statuses(study) == ["completed"] * 12
    assert table["sag"].tolist() == (table["load"] / table["width"]).tolist()
    assert not {os.getpid(), int((tmp_path / "killed").read_text())} & set(table["pid"])


def test_an_adaptive_cluster_grows_to_its_most_and_shrinks_again(cluster_of, tmp_path):
    study = beam.study(initial=100)
    with cluster_of(0) as (cluster, client):
        adaptive = cluster.adapt(minimum=0, maximum=4, interval="100ms")
        simulate = partial(remote.wait_for_others, tmp_path, 4)
        study.optimize(simulate, 8, executor=client, progress=False)
        assert study.to_dataframe()["pid"].nunique() == 4 and adaptive.minimum == 0
        until(lambda: not client.nthreads())


@pytest.mark.parametrize(
    "loss, message",
    [("workers", "no workers left"), ("client", "lost its scheduler, or was closed")],
)
def test_a_loss_is_named_and_leaves_the_run_pending(cluster_of, tmp_path, loss, message):
    study = beam.study(initial=100)
    with cluster_of(1) as (cluster, client), ThreadPoolExecutor(1) as thread:
        simulate = partial(remote.hang_after, tmp_path, 2)
        search = thread.submit(study.optimize, simulate, 5, executor=client, progress=False)
        until((tmp_path / "hanging").exists)
        cluster.scale(0) if loss == "workers" else client.close()
        with pytest.raises(ptr.SimulationError, match=f"{message}.*stay pending"):
            search.result(90)
    assert statuses(study) == ["completed"] * 2 + ["pending"]
    study.optimize(beam.simulate, 5, progress=False)
    assert statuses(study) == ["completed"] * 5


def test_a_run_that_keeps_losing_its_worker_stays_pending(cluster_of):
    study = beam.study(initial=100)
    with (
        cluster_of(1, scheduler_kwargs={"allowed_failures": 0}) as (_, client),
        pytest.warns(ptr.StudyWarning, match="Trial 0 lost its worker"),
    ):
        study.optimize(remote.die, 1, executor=client, progress=False)
    assert statuses(study) == ["pending"]
