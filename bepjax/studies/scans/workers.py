"""Worker processes that are replaced when they die, and that end when their parent does."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.connection import Connection

import jax
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ...runtime import XLA_THREADS, T, usable_cores

_SPAWN = multiprocessing.get_context("spawn")  # JAX does not survive a fork


class Workers(ThreadPoolExecutor):
    """Each thread hands its tasks to a process of its own, so a death loses only the task that was running there."""

    def __init__(self, count: int) -> None:
        """There are no more workers than usable cores, and they share those."""
        super().__init__(count := min(count, usable_cores()))
        self._share_of_cores = usable_cores() // count
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        self._free_shares = [cores[i::count] for i in range(count)]
        self._shares: dict[int, list[int]] = {}
        self._pools: dict[int, ProcessPoolExecutor] = {}
        self._lifeline, self._held_end = _SPAWN.Pipe(duplex=False)

    def submit(self, function: Callable, /, *arguments: object, **keywords: object) -> Future:
        return super().submit(self._in_a_process, function, arguments, keywords)

    def _in_a_process(self, function: Callable[..., T], arguments: tuple, keywords: dict) -> T:
        thread = threading.get_ident()
        if thread not in self._pools:
            if thread not in self._shares:
                self._shares[thread] = self._free_shares.pop()
            settings = self._lifeline, self._shares[thread], self._share_of_cores
            self._pools[thread] = ProcessPoolExecutor(1, _SPAWN, _set_up, settings)
        try:
            return self._pools[thread].submit(function, *arguments, **keywords).result()
        except BrokenExecutor:
            self._pools.pop(thread).shutdown()
            raise

    def __exit__(self, *exception: object) -> None:
        self.shutdown(wait=False, cancel_futures=True)
        self._held_end.close()
        self.shutdown()
        for pool in self._pools.values():
            pool.shutdown()


def _set_up(lifeline: Connection, cores: list[int], threads: int) -> None:
    """Make a worker end with its parent, and pin it to `cores`, so that its threads do not hold up other workers."""

    def end_with_the_parent() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    if cores:
        os.sched_setaffinity(0, cores)
    os.environ[XLA_THREADS] = str(threads)
    jax.config.update("jax_enable_x64", True)
    tqdm.set_lock(threading.RLock())  # tqdm's own lock is a semaphore, which an abrupt end would leave behind
    threadpool_limits(1, user_api="blas")
    threading.Thread(target=end_with_the_parent, daemon=True).start()
