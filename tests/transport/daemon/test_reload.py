"""An edited configuration, taken over while running and across a restart."""

import json
import os
import signal

import numpy as np
import pytest

from dapctl import Controller
from dapctl.config import load_config
from dapctl.errors import InputError
from dapctl_transport import Client
from dapctl_transport.daemon.launch import to_toml
from dapctl_transport.replay import replay_journal
from dapctl_transport.storage import read_journal


def edit(daemon, **tables):
    daemon.config |= {name: daemon.config.get(name, {}) | keys for name, keys in tables.items()}
    daemon.config_path.write_text(to_toml(daemon.config), encoding="utf-8")


def test_a_reload_equals_reconfigure_replays_and_outlasts_a_kill(serve, tanks, twin, dapctl, wait_for):
    daemon, embedded = serve(tanks.config, lockstep=True, state_dir="state"), Controller.from_config(tanks.config)
    state = daemon.config_path.parent / "state"
    with Client(daemon.endpoint, deadline=60) as client:
        assert client.model() is None
        assert np.array_equal(tanks.drive(client, 60), twin.drive(embedded, 60))
        edit(daemon, plant={"u_max": 0.3, "x_ceiling": 9.0}, service={"budget_ms": 7.0, "cpus": [0]})
        edit(daemon, bridge={"adapter": "serial", "password": "secret"})
        status, output = dapctl("reload", daemon.config_path)
        assert status == 0
        for words in "plant.u_max of u[0]: 2 -> 0.3", "daemon takes over service.cpus", "bridge.password":
            assert words in output
        embedded.reconfigure(daemon.config_path)
        played = tanks.drive(client, 40)
        assert np.array_equal(played, twin.drive(embedded, 40))
        assert played.max() == 0.3
        before, model = client.status(), client.model()
        assert (before["budget_ms"], before["needs_restart"]) == (7, ["service.cpus"])
        wait_for(lambda: len(read_journal(state).steps) == 100)
        daemon.kill()
        assert "secret" not in output + daemon.log_path.read_text()

        edit(daemon, plant={"u_max": 0.1, "u_rest": 0.0}, service={"cpus": None})
        daemon.start()
        after = client.status()
        assert (after["steps"], after["policy"], after["mode"]) == (100, before["policy"], "auto")
        assert client.model().keys() == model.keys()
        assert client.safe_action().tolist() == [0.0]
    verdict, journal = replay_journal(state), read_journal(state)
    assert (verdict.steps, verdict.difference) == (100, None)
    assert [(e.index, "u_max" in e.fields["reason"]) for e in journal.events if e.name == "reload"] == [(60, True)]
    assert journal.configured("u_max")[:, 0].tolist() == [2.0] * 60 + [0.3] * 40
    assert journal.limits()[1][59:61, 0].tolist() == [np.inf, 9.0]


def test_sighup_drops_a_running_solve_tells_clients_and_survives_bad_files(serve, tanks, dapctl, wait_for, tmp_path):
    daemon = serve(tanks.config, state_dir="state")
    own = tanks.config | {"plant": tanks.config["plant"] | {"u_rate": 0.5}}
    with Client(daemon.endpoint, own, deadline=60) as client, Client(daemon.endpoint, deadline=60) as operator:
        worker, good = operator.status()["worker_pid"], daemon.config_path.read_text()
        os.kill(worker, signal.SIGSTOP)
        wait_for(lambda: len(tanks.drive(client, 5)) and operator.status()["solving"])

        for text, named in (
            ("plant = [", "not valid TOML"),
            (good.replace('"u_max" = 2.0', '"u_max" = -3.0'), "u_min"),
            (good.replace('"states" = 2', '"states" = 3'), "plant.states"),
        ):
            daemon.config_path.write_text(text)
            with pytest.raises(InputError, match=named):
                operator.reload()
        assert dapctl("reload", daemon.config_path)[0] == 2
        assert "Needs attention: the last reload was refused" in dapctl("status", daemon.config_path)[1]
        (tmp_path / "copy.toml").write_text(good)
        assert "edit that file" in dapctl("reload", "copy.toml", "--connect", daemon.endpoint)[1]
        assert operator.status()["plant"]["u_max"] == [2]

        edit(daemon, plant={"u_rest": -1.5, "setpoint": 0.5})
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: operator.status()["plant"]["u_rest"] == [-1.5])
        assert json.loads(dapctl("reload", daemon.config_path, "--json")[1])["changes"] == []
        os.kill(worker, signal.SIGCONT)
        status = wait_for(lambda: (now := operator.status())["solve_seconds"] and not now["solving"] and now)
        assert (len(status["solve_seconds"]), status["reload_error"]) == (1, None)

        # The client takes the edited key, and keeps its own rate limit.
        moves = [client.step(tanks.x)[0], *(client.safe_action()[0] for _ in range(8))]
        assert (moves[-1], np.abs(np.diff(moves)).max() <= 0.5) == (-1.5, True)
    assert daemon.stop() == 0
    state = daemon.config_path.parent / "state"
    assert replay_journal(state).difference is None
    names = [event.name for event in read_journal(state).events]
    assert names[names.index("reload") :].count("job") == 1


@pytest.mark.parametrize(
    ("period", "given", "budget"),
    [(None, None, 1), (0.01, None, 1), (10.0, None, 100), (1.0, None, 10), (10.0, 1.0, 1)],
)
def test_the_default_budget_suits_the_period(period, given, budget):
    config = load_config({"plant": {"states": 1, "inputs": 1, "period": period}, "service": {"budget_ms": given}})
    assert config.service.for_period(config.plant.period).budget_ms == budget
