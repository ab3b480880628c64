import math
import operator
import os
import signal
import time
import warnings
from contextlib import contextmanager
from functools import partial

import pytest

from ppl_bss._executor import open_executor


@pytest.mark.parametrize("jobs", [1, 2])
def test_values_keep_their_order_and_a_failure_stops_only_its_item(jobs):
    with open_executor(jobs) as executor:
        assert executor.map(math.sqrt, [k * k for k in range(9)]) == list(range(9))
        outcomes = dict(executor.outcomes(math.sqrt, [4, -1, 9]))
        assert (outcomes[0], outcomes[2]) == (2, 3) and isinstance(outcomes[1], ValueError)
        with pytest.raises(ValueError, match=r"domain|nonnegative"):
            executor.map(math.sqrt, [4, -1, 9])
        assert executor.map(math.sqrt, [16]) == [4]


def test_a_process_that_dies_fails_only_its_item():
    items = [partial(time.sleep, 0.3), partial(signal.raise_signal, signal.SIGKILL), os.getpid, os.getpid]
    with open_executor(2) as executor:
        outcomes = dict(executor.outcomes(operator.call, items))
    assert outcomes[0] is None
    assert "died" in str(outcomes[1])
    assert all(isinstance(outcomes[k], int) and outcomes[k] != os.getpid() for k in (2, 3))


def test_items_are_taken_only_as_workers_become_free():
    items = iter(range(100))
    with open_executor(2) as executor:
        next(executor.outcomes(abs, items))
    assert next(items) == 2


def test_jobs_and_scheduler_exclude_each_other():
    with pytest.raises(ValueError, match="not both"), open_executor(2, "inproc://unused"):
        pass


@contextmanager
def cluster_of_one(**options):
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **loopback, **options) as cluster,
        open_executor(scheduler=cluster.scheduler_address) as executor,
    ):
        yield cluster, executor


def test_an_item_that_kills_its_dask_worker_fails_alone(monkeypatch):
    monkeypatch.setattr("ppl_bss._executor._ATTEMPTS", 2)
    items = [partial(os._exit, 9), partial(time.sleep, 0.2), partial(math.sqrt, -1), partial(abs, -3)]
    with cluster_of_one() as (_, executor):
        outcomes = dict(executor.outcomes(operator.call, items))
    assert "died" in str(outcomes[0]) and isinstance(outcomes[2], ValueError)
    assert (outcomes[1], outcomes[3]) == (None, 3)


def test_a_dask_run_says_so_and_ends_when_its_last_worker_has_left(monkeypatch):
    with cluster_of_one(processes=False, protocol="tcp") as (cluster, executor):
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            assert executor.map(len, [bytes(11_000_000)]) == [11_000_000]
        monkeypatch.setattr("ppl_bss._executor._WORKER_WAIT_SECONDS", 1)
        monkeypatch.setattr("ppl_bss._executor._RESTART_SECONDS", 0)
        outcomes = executor.outcomes(time.sleep, [0, 0.5, 0.5, 0.5])
        assert next(outcomes) == (0, None)
        cluster.scale(0)
        with pytest.warns(match="waiting up to"), pytest.raises(ConnectionError, match="no workers for 1 s"):
            list(outcomes)
