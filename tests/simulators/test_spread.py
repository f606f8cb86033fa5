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
from dapctl_sim.soak import Plan, hardened, run_soak
from dapctl_sim.spread import Workers


@pytest.fixture(scope="module")
def cluster():
    loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as local:
        yield Workers(cluster=local.scheduler_address)


@pytest.mark.slow
def test_results_are_the_same_here_in_processes_and_on_a_cluster(cluster):
    tasks, ended = [partial(controlled, World(load_scenario("dc_motor"), 60, seed)) for seed in range(2)], []

    def actions(workers):
        return [trace.us.tolist() for trace in workers.map(tasks, lambda: ended.append(True))]

    here = actions(Workers())
    assert here[0] != here[1]
    assert actions(Workers(jobs=2)) == here
    assert actions(cluster) == here
    assert len(ended) == 6


def test_a_soak_on_a_cluster_ends_when_its_caller_gives_up(cluster, tmp_path, wait_for):
    log = tmp_path / "seed-0" / "daemon.log"

    def fail_once_it_runs():
        wait_for(lambda: log.exists() and '"ready"' in log.read_text())
        raise ValueError

    plan = Plan(hardened(load_scenario("dc_motor")), seconds=120, rate=40, kills=0, out=tmp_path)
    with pytest.raises(ValueError, match=r"^$"):
        cluster.map([partial(run_soak, plan, 0), fail_once_it_runs])
    assert wait_for(lambda: '"stopped"' in log.read_text(), seconds=60)


@pytest.mark.parametrize(
    ("task", "error"), [(partial(int, "x"), ValueError), (partial(os._exit, 1), ChildProcessError)]
)
def test_a_failed_task_ends_the_others(task, error):
    before = set(multiprocessing.active_children())
    with pytest.raises(error):
        Workers(jobs=2).map([task, partial(time.sleep, 120)])
    assert set(multiprocessing.active_children()) <= before


def test_a_task_that_swallows_the_signal_is_ended_all_the_same(tmp_path):
    stubborn = "import time\ntry: open(mark, 'w'); time.sleep(60)\nexcept SystemExit: time.sleep(60)"
    failing = "import os, time\nwhile not os.path.exists(mark): time.sleep(0.01)\nraise ValueError"
    names = {"mark": str(tmp_path / "started"), "late": str(tmp_path / "finished")}
    with pytest.raises(ValueError, match=r"^$"):
        Workers(jobs=2).map([partial(exec, code, names) for code in (stubborn + "\nopen(late, 'w')", failing)])
    assert not (tmp_path / "finished").exists()


def test_without_dask_the_message_has_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ConfigError, match=r"pip install '\.\[dask\]'"):
        Workers(cluster="tcp://127.0.0.1:1").map([int])
