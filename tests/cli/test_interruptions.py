"""Nothing is lost when a worker dies, a write fails or a signal comes."""

import gc
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import bepjax as bj
from bepjax.cli import main
from bepjax.storage.signals import Terminated, unwinding_on_signals

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="signals and file limits are POSIX's")
SCAN = "scan --model zpm --scheme mbe --U 0.1:20:0.1 --dmu 0:5:0.05 --out scan.h5 --json"


def running_scan(folder):
    """The command's process and its workers, once it has made some progress."""
    command = [sys.executable, "-m", "bepjax", *SCAN.split(), "--workers", "1"]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    while process.poll() is None and not (folder / "scan.h5.checkpoint").exists():
        time.sleep(0.01)
    (worker,) = (child for child in psutil.Process(process.pid).children() if "spawn_main" in " ".join(child.cmdline()))
    return process, worker


@pytest.mark.slow
def test_a_killed_worker_is_replaced(tmp_path):
    process, worker = running_scan(tmp_path)
    worker.kill()
    out, _ = process.communicate(timeout=200)
    assert (process.returncode, json.loads(out)["errors"]) == (0, [])
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]


@pytest.mark.slow
def test_sigterm_ends_the_workers_and_leaves_a_checkpoint_that_resumes(tmp_path, monkeypatch):
    process, worker = running_scan(tmp_path)
    process.send_signal(signal.SIGTERM)
    _, message = process.communicate(timeout=60)
    assert (process.returncode, message) == (143, "bepjax: interrupted; the same command resumes\n")
    assert not worker.is_running()
    assert 0 < (bj.load(tmp_path / "scan.h5.checkpoint").n_unstable >= 0).mean() < 1
    monkeypatch.chdir(tmp_path)
    assert main(SCAN.split()) == 0
    assert bj.load("scan.h5").n_unstable.min() == 0


class Closing(ThreadPoolExecutor):
    """A scheduler that goes away after its first task."""

    def submit(self, *arguments):
        future = super().submit(*arguments)
        self.shutdown()
        return future


@pytest.mark.slow
def test_a_lost_scheduler_is_status_1_and_keeps_the_checkpoint(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr("bepjax.cli.commands._executor", lambda options: Closing(1))
        assert main(SCAN.split()) == 1
    assert "the same command resumes" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5.checkpoint"]
    assert main(SCAN.split()) == 0
    assert bj.load("scan.h5").errors == {}


@pytest.mark.slow
def test_a_failed_write_gets_a_message_and_the_result_is_still_printed(tmp_path):
    script = """
import resource, sys
from bepjax.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))
sys.exit(main("solve --model zpm --U 2 --start free --out result.h5 --json".split()))
"""
    environment = os.environ | {"BEPJAX_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"}
    process = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=200
    )
    assert (process.returncode, json.loads(process.stdout)["converged"]) == (2, True)
    assert "error: cannot write result.h5: File too large" in process.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_signal_that_arrives_in_a_callback_of_the_garbage_collector_is_not_lost():
    def callback(phase, _):
        gc.callbacks.remove(callback)
        signal.raise_signal(signal.SIGTERM)

    with pytest.raises(Terminated), unwinding_on_signals():
        gc.callbacks.append(callback)
        gc.collect()
        time.sleep(5)
