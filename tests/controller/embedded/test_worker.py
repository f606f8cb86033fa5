"""The worker process, with jobs that misbehave."""

import contextlib
import os
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dapctl.config import load_config
from dapctl.worker import Worker, read_answer, solve

PLANT = {"plant": {"states": 1, "inputs": 1}}

SCRIPT = """
import os, time
from dapctl import Controller, OracleCost

print("main", flush=True)
cost = OracleCost(lambda x, u: ((x**2).sum(1) + 0.01 * (u**2).sum(1), 2 * x, 0.02 * u))
controller = Controller.from_config({"plant": {"states": 1, "inputs": 1, "u_min": -1, "u_max": 1}}, worker=True)
x = 0.0
for t in range(20_000):
    x = 0.9 * x + 0.5 * controller.step([x], cost)[0] + 0.01 * (t * t % 7 - 3)
    if controller.status()["policy"] > 1:
        break
    time.sleep(0.005)
print(controller.status()["policy"], controller.status()["solve_failures"], flush=True)
time.sleep(100)
"""


def ask(worker, job, wait_for):
    worker.submit(job)
    wait_for(lambda: worker.answers)
    return read_answer(worker.answers.popleft())


def test_a_failed_job_is_an_answer_and_the_next_is_served(wait_for):
    lock = threading.Lock()
    with contextlib.closing(Worker(load_config(PLANT))) as worker:
        assert "ZeroDivisionError" in ask(worker, lambda: 1 / 0, wait_for).error
        assert "cannot be sent" in ask(worker, lambda: lock, wait_for).error
        assert "not plain data" in ask(worker, lambda: {"a": object()}, wait_for).error
        assert ask(worker, lambda: print("noise", flush=True) or {"a": np.ones(2)}, wait_for).plan["a"].tolist() == [
            1,
            1,
        ]
        assert worker.restarts == 0
        assert "status 3" in ask(worker, lambda: os._exit(3), wait_for).error
        pools = ask(worker, lambda: {"threads": [pool["num_threads"] for pool in threadpool_info()]}, wait_for).plan
        assert set(pools["threads"]) == {1}
        pid = worker.pid
    assert not psutil.pid_exists(pid)


def test_a_job_that_never_ends_is_given_up(wait_for):
    with contextlib.closing(Worker(load_config(PLANT | {"service": {"solve_timeout": 0.1}}))) as worker:
        assert "solve_timeout" in ask(worker, lambda: sum(range(10**13)), wait_for).error


def test_an_inline_solve_runs_on_one_thread_and_restores_the_users_setting():
    def threads():
        return sorted({pool["num_threads"] for pool in threadpool_info() if pool["internal_api"] == "openblas"})

    with threadpool_limits(2):
        if (before := threads()) in ([], [1]):
            pytest.skip("needs an OpenBLAS with threads")
        assert read_answer(solve(lambda: {"threads": threads()})).plan["threads"] == [1]
        assert threads() == before


def test_a_plain_script_with_a_lambda_runs_once_and_its_worker_dies_with_it(tmp_path, wait_for):
    (tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE, text=True) as script:
        try:
            assert [script.stdout.readline(), script.stdout.readline()] == ["main\n", "2 0\n"]
            (worker,) = psutil.Process(script.pid).children()
        finally:
            script.kill()

    def gone():
        with contextlib.suppress(psutil.NoSuchProcess):
            return worker.status() == psutil.STATUS_ZOMBIE
        return True

    wait_for(gone)
