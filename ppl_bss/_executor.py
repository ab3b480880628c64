"""One interface for independent pieces of work: in this process, in several, or on a Dask cluster.

A function and its items are sent to the workers by value, so they carry their own seeds and data.
"""

import asyncio
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from ppl_bss._cores import usable_cores

Item = TypeVar("Item")
Value = TypeVar("Value")

_CONNECT_SECONDS = 10
_WORKER_WAIT_SECONDS = 60
_RESTART_SECONDS = 5  # Dask restarts a dead worker sooner than this.
_POLL_SECONDS = 0.2
_ATTEMPTS = 3  # A worker may die through no fault of its item, as at a batch job's time limit.
_WORKER_DIED = "the worker process died, most often from lack of memory: run fewer jobs at once"


def _attempt(function: Callable[[Item], Value], item: Item) -> Value | Exception:
    try:
        return function(item)
    except Exception as error:
        return error


class Executor:
    """Runs the work in this process, one item after another."""

    shares_disk = True

    def outcomes(
        self, function: Callable[[Item], Value], items: Iterable[Item]
    ) -> Iterator[tuple[int, Value | Exception]]:
        """Yields each item's index with its value or its exception, as the items finish.

        Items are taken from `items` only as workers become free, so they may be large.
        """
        for index, item in enumerate(items):
            yield index, _attempt(function, item)

    def map(
        self,
        function: Callable[[Item], Value],
        items: Iterable[Item],
        done: Callable[[int], Any] = lambda count: None,
    ) -> list[Value]:
        """The values in the order of `items`. The first failure is raised. `done` is told how many are in."""
        values: dict[int, Value] = {}
        for index, outcome in self.outcomes(function, items):
            if isinstance(outcome, Exception):
                raise outcome
            values[index] = outcome
            done(len(values))
        return [values[index] for index in range(len(values))]

    def close(self) -> None:
        """Stops unfinished work and releases the workers."""


def _start_worker(threads: int) -> None:
    """Shares the cores out, leaves Ctrl-C to the parent, and ends the worker if the parent is killed."""
    from threadpoolctl import threadpool_limits

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ.setdefault(name, str(threads))
    threadpool_limits(threads)
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


class ProcessExecutor(Executor):
    """Runs the work in `jobs` processes of this machine.

    Each process is a pool of its own, because a shared pool fails every item when one worker dies.
    """

    def __init__(self, jobs: int) -> None:
        self._threads = max(1, usable_cores() // jobs)
        self._idle = deque(self._new_worker() for _ in range(jobs))
        self._busy: dict[Future[Any], tuple[int, ProcessPoolExecutor]] = {}

    def _new_worker(self) -> ProcessPoolExecutor:
        # Forking a process that has started OpenMP or LLVM threads can deadlock.
        context = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(1, context, _start_worker, (self._threads,))

    def outcomes(
        self, function: Callable[[Item], Value], items: Iterable[Item]
    ) -> Iterator[tuple[int, Value | Exception]]:
        waiting = enumerate(items)
        self._abandon()
        while True:
            for index, item in islice(waiting, len(self._idle)):
                worker = self._idle.pop()
                self._busy[worker.submit(function, item)] = index, worker
            if not self._busy:
                return
            for future in wait(self._busy, return_when=FIRST_COMPLETED).done:
                index, worker = self._busy.pop(future)
                outcome = _attempt(Future.result, future)
                if isinstance(outcome, BrokenProcessPool):
                    worker, outcome = self._new_worker(), RuntimeError(_WORKER_DIED)
                self._idle.append(worker)
                yield index, outcome

    def _abandon(self) -> None:
        """Stops the items that an interrupted call left running."""
        for _, worker in self._busy.values():
            for process in list(worker._processes.values()):  # No public way before Python 3.14.
                process.terminate()
            worker.shutdown()
            self._idle.append(self._new_worker())
        self._busy.clear()

    def close(self) -> None:
        self._abandon()
        for worker in self._idle:
            worker.shutdown()


_ONE_AT_A_TIME = threading.Lock()


def _alone(function: Callable[[Item], Value], item: Item) -> Value:
    """Pyro's handler stack is global, so the threads of one Dask worker must take turns."""
    with _ONE_AT_A_TIME:
        return function(item)


@dataclass
class _Task:
    """An item of a Dask run. While it runs, `fetched` will hold the value of `future`."""

    index: int
    call: Callable[[], Any]
    deaths: int = 0
    future: Any = None
    fetched: Future[Any] = field(default_factory=Future)


async def _value_of(future: Any) -> Any:
    return await future


class DaskExecutor(Executor):
    """Runs the work on a Dask cluster, one item on each worker, and repeats that of a worker that dies.

    Each item is tied to its worker. Left to itself, Dask would hold a worker's death against every item that
    waits there, and would move the deadly one to where it takes another with it.
    """

    shares_disk = False

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise ImportError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(f"--scheduler {address}: no Dask scheduler answers ({error})") from None
        self._address = address
        try:
            self._workers()
        except ConnectionError:
            self.close()
            raise

    def _workers(self) -> list[str]:
        """The addresses of the workers. If there are none, it waits a while for one."""
        started, told = time.monotonic(), False
        while True:
            try:
                if workers := list(self._client.nthreads()):
                    return workers
            except (OSError, AttributeError, RuntimeError):  # A client that has closed fails in several ways.
                raise ConnectionError(f"--scheduler {self._address}: the scheduler has gone") from None
            waited = time.monotonic() - started
            if waited > _WORKER_WAIT_SECONDS:
                raise ConnectionError(
                    f"--scheduler {self._address}: no workers for {_WORKER_WAIT_SECONDS} s; "
                    f"run `dask worker {self._address}`, and then this command again"
                )
            if waited > _RESTART_SECONDS and not told:
                told = True
                warnings.warn(
                    f"the cluster has no workers: waiting up to {_WORKER_WAIT_SECONDS} s", stacklevel=1
                )
            time.sleep(_POLL_SECONDS)

    def _start(self, task: _Task, worker: str) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # The item is meant to hold its data.
            task.future = self._client.submit(task.call, pure=False, workers=[worker])
        # Fetched in the background, since it would never end if the worker died holding the value.
        loop: Any = self._client.loop
        task.fetched = asyncio.run_coroutine_threadsafe(_value_of(task.future), loop.asyncio_loop)

    def outcomes(
        self, function: Callable[[Item], Value], items: Iterable[Item]
    ) -> Iterator[tuple[int, Value | Exception]]:
        from distributed import KilledWorker

        # Bound first, or Dask would search the item for keys and tasks of its own.
        waiting = (_Task(index, partial(_alone, function, item)) for index, item in enumerate(items))
        running: dict[str, _Task] = {}
        ready = deque(islice(waiting, 1))
        while ready or running:
            workers = self._workers()
            for worker in [worker for worker in running if worker not in workers]:
                task = running.pop(worker)
                task.fetched.cancel()
                task.future.cancel()
                task.deaths += 1
                if task.deaths < _ATTEMPTS:
                    ready.append(task)
                else:
                    yield task.index, RuntimeError(_WORKER_DIED)
            for worker in workers:
                if worker not in running and ready:
                    running[worker] = ready.popleft()
                    self._start(running[worker], worker)
                    ready += islice(waiting, not ready)
            wait([task.fetched for task in running.values()], _POLL_SECONDS, FIRST_COMPLETED)
            for worker in [worker for worker, task in running.items() if task.fetched.done()]:
                task = running.pop(worker)
                outcome = _attempt(Future.result, task.fetched)
                yield task.index, RuntimeError(_WORKER_DIED) if isinstance(outcome, KilledWorker) else outcome

    def close(self) -> None:
        self._client.close()


@contextmanager
def open_executor(jobs: int = 1, scheduler: str | None = None) -> Iterator[Executor]:
    """The executor that `--jobs` and `--scheduler` ask for."""
    if jobs < 1:
        raise ValueError(f"--jobs must be at least 1, not {jobs}")
    if scheduler and jobs > 1:
        raise ValueError("give --jobs or --scheduler, not both: a cluster has its own number of workers")
    executor = DaskExecutor(scheduler) if scheduler else ProcessExecutor(jobs) if jobs > 1 else Executor()
    try:
        yield executor
    finally:
        executor.close()
