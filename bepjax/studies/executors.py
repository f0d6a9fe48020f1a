"""Run tasks on threads, processes or a Dask cluster."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

from threadpoolctl import threadpool_limits

from ..checks import InputError
from ..fixedpoint.machine import Threads
from ..fixedpoint.types import T

LOST = "the task failed"  # the prefix of the error of a point that was never computed


@contextlib.contextmanager
def open_pool(executor: Any) -> Iterator[Executor]:
    if hasattr(executor, "get_executor"):  # a Dask client
        yield executor.get_executor(pure=False)
    elif executor is not None:
        _require_usable(executor)
        yield executor
    else:
        threads = Threads(8)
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


def run_with_retries(submit: Callable[[T], Future], tasks: list[T]) -> Iterator[tuple[T, Any, str | None]]:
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
            for future in wait(running, return_when=FIRST_COMPLETED).done:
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
