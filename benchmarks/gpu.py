"""Run every scheme and method on a GPU, and compare each result and time with the CPU's.

python -m benchmarks.gpu [speed] [--cpu] is what .ci/gpu runs. Each calculation has a process of its own on each
device, so one that fails, crashes or hangs stops no other. A row of the report is written as soon as it is known.
The checks share the GPU, so their times are rough. With `speed`, the large benchmarks have it one at a time.
With --cpu the CPU takes the GPU's branches of the code, at small sizes, and one process serves each side.
"""

import argparse
import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bepjax.runtime import usable_cores
from bepjax.runtime.device import H100, as_on, device, jax_device

from .common import peak_gigabytes
from .devices import CHECKS, SPEED

CASES = CHECKS | SPEED
TOLERANCES = 1e-8, 1e-5  # of the checks, and of the benchmarks, which are solved only to the default tolerance
COLUMNS = "calculation", "outcome", "difference", "GPU first", "compiled", "GB", "CPU first", "compiled", "GB"
_MOST_ON_THE_GPU = 8

Outcome = dict[str, Any]


def measured(name: str, is_small: bool) -> Outcome:
    try:
        work, seconds = CASES[name](is_small), []
        for _ in range(2):
            began = time.perf_counter()
            values = [np.asarray(each) for each in jax.tree.leaves(work())]
            seconds.append(time.perf_counter() - began)
    except Exception:
        return {"failure": traceback.format_exc()}
    peak = (jax_device().memory_stats() or {}).get("peak_bytes_in_use", 1e9 * peak_gigabytes()) / 1e9
    return {"values": values, "seconds": seconds, "peak": peak, "device": jax_device().device_kind}


def work_through(names: list[str], side: str, is_small: bool, folder: Path) -> None:
    """This runs in the worker."""
    warnings.simplefilter("ignore")
    for name in names:
        with as_on(H100) if is_small and side == "GPU" else contextlib.nullcontext():
            is_missing = side == "GPU" and device().is_cpu
            outcome = {"failure": "JAX has found no GPU; see --cpu"} if is_missing else measured(name, is_small)
        (partial := folder / f"{os.getpid()}").write_bytes(pickle.dumps(outcome))
        partial.replace(file_of(folder, name, side))


def file_of(folder: Path, name: str, side: str) -> Path:
    return folder / f"{[*CASES].index(name)}.{side}"


def supervise(names: list[str], side: str, is_small: bool, folder: Path, end_time: float) -> None:
    """Run a worker. If it dies, blame the calculation that it was at, and start another for the rest."""
    environment = os.environ | ({"JAX_PLATFORMS": "cpu"} if is_small or side == "CPU" else {})
    environment.setdefault("BEPJAX_CACHE_DIR", "")
    while names := [name for name in names if not file_of(folder, name, side).exists()]:
        command = [
            sys.executable,
            "-m",
            __spec__.name,
            "--worker",
            side,
            str(folder),
            *["--cpu"] * is_small,
            "--only",
            *names,
        ]
        try:
            seconds = max(end_time - time.monotonic(), 0)
            ended = subprocess.run(command, env=environment, timeout=seconds, capture_output=True, errors="replace")
            failure = f"the process ended with the status {ended.returncode}\n{ended.stderr[-2000:]}"
        except subprocess.TimeoutExpired:
            failure = "the time ran out"
        for name in [name for name in names if not file_of(folder, name, side).exists()][:1]:
            (partial := folder / f"thread-{threading.get_ident()}").write_bytes(pickle.dumps({"failure": failure}))
            partial.replace(file_of(folder, name, side))


def judged(name: str, own: Outcome, reference: Outcome) -> tuple[bool, str]:
    """Return whether a calculation has passed, and its row. A benchmark need not finish on the CPU."""
    difference = np.nan
    if "values" in own and "values" in reference:
        pairs = zip(own["values"], reference["values"], strict=True)
        difference = np.max([np.abs(x - y).max() / max(np.abs(y).max(), 1) for x, y in pairs])
    passed = bool(difference <= TOLERANCES[name in SPEED])
    if name in SPEED and "values" in own and reference.get("failure") == "the time ran out":
        passed = all(np.isfinite(each).all() for each in own["values"])
    figures = (
        f"{x:.3g}" for each in (own, reference) for x in (*each.get("seconds", [np.nan] * 2), each.get("peak", np.nan))
    )
    return passed, "| " + " | ".join([name, "ok" if passed else "FAILED", f"{difference:.0e}", *figures]) + " |"


def run(names: list[str], is_small: bool, is_alone: bool, seconds: float, report: Path) -> bool:
    end_time, passed, notes = time.monotonic() + seconds, [], dict[str, None]()
    share = max(usable_cores() // 2, 1)
    sizes = {"GPU": 1 if is_alone else min(share, _MOST_ON_THE_GPU), "CPU": len(names) if is_alone else share}
    with (
        tempfile.TemporaryDirectory() as path,
        report.open("w", encoding="utf-8") as file,
        contextlib.ExitStack() as stack,
    ):

        def write(text: str) -> None:
            print(text, flush=True)
            print(text, file=file, flush=True)

        for side, size in sizes.items():
            pool = stack.enter_context(ThreadPoolExecutor(size))
            for group in [names] if is_small else [[name] for name in names]:
                pool.submit(supervise, group, side, is_small, Path(path), end_time)
        write(
            f"Python {sys.version.split()[0]}, JAX {jax.__version__}, {usable_cores()} cores. Times are in seconds.\n"
        )
        write("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|")
        waiting = {name: [file_of(Path(path), name, side) for side in sizes] for name in names}
        while waiting:
            time.sleep(0.2)
            for name in [name for name, files in waiting.items() if all(each.exists() for each in files)]:
                outcomes = [pickle.loads(each.read_bytes()) for each in waiting.pop(name)]
                is_right, row = judged(name, *outcomes)
                passed.append(is_right)
                write(row)
                for side, each in zip(sizes, outcomes, strict=True):
                    failure = each.get("failure") and f"{name}, on the {side}:\n```\n{each['failure']}\n```"
                    notes[failure or f"The device in the columns of the {side} is: {each['device']}."] = None
        write("\n" + "\n\n".join([*notes, f"{sum(passed)} of {len(passed)} have passed."]))
    return all(passed)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("speed", nargs="?", choices=["speed"], help="run the large benchmarks")
    parser.add_argument("--cpu", action="store_true", help="run at small sizes, without a GPU")
    parser.add_argument("--only", nargs="+", choices=CASES, metavar="NAME", help="run these rows of the report")
    parser.add_argument("--seconds", type=float, help="end after so many (default 510, or with --cpu 1800)")
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"), help="default: gpu-report.md")
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    names = options.only or [*(SPEED if options.speed else CHECKS)]
    if options.worker:
        work_through(names, options.worker[0], options.cpu, Path(options.worker[1]))
        return 0
    seconds = options.seconds or (1800 if options.cpu else 510)
    return int(not run(names, options.cpu, bool(options.speed), seconds, options.report))


if __name__ == "__main__":
    sys.exit(main())
