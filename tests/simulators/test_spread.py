import multiprocessing
import os
import sys
import time
from functools import partial

import distributed
import pytest

from dapctl import ConfigError
from dapctl_sim.bench.embedded import controlled
from dapctl_sim.plants import World, load_scenario
from dapctl_sim.spread import Workers


def test_results_are_the_same_here_in_processes_and_on_a_cluster():
    tasks, ended = [partial(controlled, World(load_scenario("dc_motor"), 60, seed)) for seed in range(2)], []

    def actions(workers):
        return [trace.us.tolist() for trace in workers.map(tasks, lambda: ended.append(True))]

    here = actions(Workers())
    assert here[0] != here[1]
    assert actions(Workers(jobs=2)) == here
    loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster:
        assert actions(Workers(cluster=cluster.scheduler_address)) == here
    assert len(ended) == 6


@pytest.mark.parametrize(
    ("task", "error"), [(partial(int, "x"), ValueError), (partial(os._exit, 1), ChildProcessError)]
)
def test_a_failed_task_ends_the_others(task, error):
    before = set(multiprocessing.active_children())
    with pytest.raises(error):
        Workers(jobs=2).map([task, partial(time.sleep, 3_600)])
    assert set(multiprocessing.active_children()) <= before


def test_without_dask_the_message_has_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ConfigError, match=r"pip install '\.\[dask\]'"):
        Workers(cluster="tcp://127.0.0.1:1").map([int])
