"""Run tasks on threads, processes or a Dask cluster."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

from threadpoolctl import threadpool_limits

from ...runtime import InputError, T, Threads, available_memory, device

LOST = "the task failed"  # the prefix of the error of a point that was never computed
_PATIENCE = 30.0  # seconds without any worker


class _DaskPool(Executor):
    """Dask would keep a task for ever when the last worker has gone. It may wait for the first, as in a batch queue."""

    def __init__(self, client: Any) -> None:
        self._client, self._executor, self._last_seen = client, client.get_executor(pure=False), math.inf
        self.is_deserted()

    def submit(self, function: Callable, /, *arguments: object, **keywords: object) -> Future:
        return self._executor.submit(function, *arguments, **keywords)

    def is_deserted(self) -> bool:
        if self._client.status == "running" and self._client.nthreads():
            self._last_seen = time.monotonic()
        return time.monotonic() - self._last_seen > _PATIENCE


@contextlib.contextmanager
def open_pool(executor: Any, peak_bytes: float) -> Iterator[Executor]:
    """By default start as many threads as there is memory for, if each takes `peak_bytes`. A GPU needs only one."""
    if hasattr(executor, "get_executor"):  # a Dask client
        yield _DaskPool(executor)
    elif executor is not None:
        _require_usable(executor)
        yield executor
    else:
        threads = Threads(int(min(max(available_memory() / max(peak_bytes, 1), 1), 8)) if device().is_cpu else 1)
        try:
            with threadpool_limits(1, user_api="blas"):
                yield threads
        finally:
            threads.shutdown(wait=False, cancel_futures=True)  # after an interrupt the checkpoint comes first


def _require_usable(executor: object) -> None:
    if not hasattr(executor, "submit"):
        raise InputError(f"the executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}")
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "this executor forks its processes, and JAX hangs after a fork; "
            "use ProcessPoolExecutor(n, multiprocessing.get_context('spawn'))"
        )


def run_with_retries(
    pool: Executor, submit: Callable[[T], Future], tasks: list[T]
) -> Iterator[tuple[T, Any, str | None]]:
    """Yield (task, result, failure) as each task ends. A lost task is retried once, and again while others finish."""
    running: dict[Future, tuple[T, int]] = {}
    finished = 0

    def start(task: T, finished_before: int) -> None:
        try:
            future = submit(task)
        except Exception as error:  # a broken pool refuses new work
            future = Future()
            future.set_exception(error)
        running[future] = task, finished_before

    try:
        for task in tasks:
            start(task, -1)
        while running:
            if isinstance(pool, _DaskPool) and pool.is_deserted():
                yield from ((task, None, f"{LOST}: all of Dask's workers have gone") for task, _ in running.values())
                return
            for future in wait(running, 1.0, FIRST_COMPLETED).done:
                task, finished_before = running.pop(future)
                error = "cancelled" if future.cancelled() else future.exception()
                if error is None:
                    finished += 1
                    yield task, future.result(), None
                elif finished == finished_before:
                    yield task, None, f"{LOST}: {error!r}"
                else:
                    start(task, finished)
    finally:
        for future in running:
            future.cancel()
