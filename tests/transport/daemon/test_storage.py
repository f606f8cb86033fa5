"""Restarts, damage, a failing disk, and replay."""

import contextlib
import csv
import math
import threading

import numpy as np
import psutil
import pytest

from dapctl import ConfigError, Controller, StepError
from dapctl.config import load_config
from dapctl.profiles import make_engine
from dapctl.worker import read_answer, solve
from dapctl_transport import Client
from dapctl_transport.daemon.log import Log
from dapctl_transport.daemon.recorder import Recorder
from dapctl_transport.replay import export_csv, replay_journal
from dapctl_transport.storage import Event, StateFolder, StorageError, read_journal, write_run, writer
from dapctl_transport.storage.disk import Disk
from dapctl_transport.storage.segment import Segment, encode_block, encode_header


def state_of(daemon):
    return daemon.config_path.parent / "state"


def damage(path, offset=-10):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0xFF
    path.write_bytes(data)
    return bytes(data)


@contextlib.contextmanager
def recording(config):
    """The daemon's recorder and disk thread, with no socket. Yields it with a function that plays some steps."""
    with StateFolder(config) as folder, contextlib.closing(Log()) as log:
        engine = folder.recover().engine
        recorder = Recorder(engine, None, its_writer := writer.Writer(folder, Disk(1)), log)

        def play(plant, steps):
            for _ in range(steps):
                engine.observe(plant.x)
                plant.apply(engine.act())
                engine.learn()
                recorder.step(1e-4)
                if engine.due:
                    answer = solve(engine.job())
                    recorder.event("job")
                    recorder.event("answer", answer=answer)
                    engine.conclude(read_answer(answer))
                if engine.steps % 10 == 0:
                    recorder.tend(between_ticks=True)

        yield recorder, play
        recorder.close(between_ticks=True)
        its_writer.wait(60)


@pytest.fixture
def config(tanks, tmp_path):
    return load_config(tanks.config | {"service": {"state_dir": tmp_path / "state"}})


@pytest.fixture
def stored(config, tanks, tmp_path):
    """A folder with checkpoint 1, journal 1 of 40 steps, and checkpoint 2."""
    with recording(config) as (_, play):
        play(tanks, 40)
    return tmp_path / "state"


def recover(config):
    with StateFolder(config) as folder:
        return folder.recover()


@pytest.mark.parametrize("lockstep", [False, True])
def test_an_eventful_run_survives_sigkill_and_replays_exactly(serve, tanks, connect, wait_for, lockstep):
    plant = tanks.config["plant"] | {"x_max": 50.0, "u_rate": 1.0}
    daemon = serve(tanks.config | {"plant": plant}, state_dir="state", lockstep=lockstep)
    wire, t = connect(daemon.endpoint), 0

    def play(steps, **fields):
        nonlocal t
        for _ in range(steps):
            cost = [{"kind": "quadratic", "on": "xu", "weight": 1 + t % 3}] if 100 < t < 160 else None
            tanks.apply(wire.step(t, **{"x": tanks.x.tolist(), "cost": cost} | fields)["u"])
            t += 1

    wait_for(lambda: play(20) or wire.status()["policy"] > 1)
    play(4, x=[math.nan, 0])
    play(1, x=[60, 0])
    play(30, setpoint=[0.5, 0.5])
    wire.ask({"op": "mode", "mode": "manual"})
    play(10, u_applied=[0.3])
    wire.ask({"op": "mode", "mode": "auto"})
    t = 0
    play(180)
    wire.ask({"op": "close"})
    play(20, run="b")
    wire.ask({"op": "freeze"})
    wire.ask({"op": "setpoint", "setpoint": [1, 1]})
    wait_for(lambda: not wire.status()["solving"])
    before = wire.ask({"op": "status", "model": True})
    wait_for(lambda: "setpoint" in [event.name for event in read_journal(state_of(daemon)).events])
    daemon.kill()

    daemon.start()
    wire = connect(daemon.endpoint)
    after = wire.ask({"op": "status", "model": True})
    for field in "steps", "policy", "model", "setpoint", "frozen", "guard_trips", "u":
        assert after[field] == before[field]
    t = 3
    play(10, run="b")
    assert daemon.stop() == 0
    verdict = replay_journal(state_of(daemon))
    assert (verdict.steps, verdict.difference) == (before["steps"] + 10, None)
    journal = read_journal(state_of(daemon))
    assert {"policy", "refused", "guard_tripped", "mode", "reset", "run", "start"} <= {e.name for e in journal.events}
    assert journal.model.theta.tolist() == before["model"]
    embedded = Controller.from_config(daemon.config_path)
    embedded.load(state_of(daemon))
    assert embedded.status()["steps"] == verdict.steps


def test_control_goes_on_when_the_disk_is_full_and_recording_resumes(serve, tanks, wait_for):
    daemon = serve(tanks.config, state_dir="state")
    process = psutil.Process(daemon.process.pid)
    if not hasattr(process, "rlimit"):
        pytest.skip("needs Linux, to limit another process's file size")
    usual = process.rlimit(psutil.RLIMIT_FSIZE)
    process.rlimit(psutil.RLIMIT_FSIZE, (5000, usual[1]))
    with Client(daemon.endpoint, deadline=60) as client:
        wait_for(lambda: len(tanks.drive(client, 50)) and client.status()["storage"] == "failing")
        tanks.drive(client, 50)
        assert client.fault is None
        process.rlimit(psutil.RLIMIT_FSIZE, usual)
        wait_for(lambda: client.status()["storage"] == "ok")
        tanks.drive(client, 5)
        steps = client.status()["steps"]
    daemon.stop()
    verdict = replay_journal(state_of(daemon))
    assert verdict.difference is None
    assert verdict.steps < steps
    assert read_journal(state_of(daemon)).steps["step"][-1] == steps


def test_a_stuck_disk_holds_up_nothing_and_its_queue_is_bounded(config, tanks, monkeypatch):
    freed = threading.Event()
    monkeypatch.setattr(writer, "MAX_QUEUED_BYTES", 5000)
    monkeypatch.setattr("os.fsync", lambda _: freed.wait(90))
    with recording(config) as (recorder, play):
        play(tanks, 100)
        assert recorder.storage == "failing"
        freed.set()
    assert recover(config).engine.steps == 100


def test_the_journal_stays_within_its_size_and_what_is_left_replays(tanks, tmp_path):
    config = load_config(tanks.config | {"service": {"state_dir": tmp_path, "journal_mb": 0.3}})
    with recording(config) as (_, play):
        play(tanks, 2500)
    assert sum(path.stat().st_size for path in tmp_path.glob("*.jnl")) <= 300_000
    assert len(list(tmp_path.glob("*.ckpt"))) == 3
    steps, verdict = read_journal(tmp_path).steps["step"], replay_journal(tmp_path)
    assert 1 < steps[0] < steps[-1] == 2500
    assert (verdict.steps, verdict.difference) == (len(steps), None)


@pytest.mark.parametrize("offset", [0, 19, -10])
def test_a_damaged_checkpoint_is_set_aside_and_the_one_before_is_used(config, stored, tanks, offset):
    damaged = damage(stored / "checkpoint-00000002.ckpt", offset)
    found = recover(config)
    assert found.engine.steps == 40
    assert "set aside" in found.damage[0]
    with recording(config) as (_, play):
        play(tanks, 1)
    assert (stored / "checkpoint-00000002.ckpt.damaged").read_bytes() == damaged


def test_a_torn_or_damaged_journal_gives_the_steps_before_the_fault(config, stored):
    (stored / "checkpoint-00000002.ckpt").unlink()
    path = stored / "journal-00000001.jnl"
    whole = path.read_bytes()
    path.write_bytes(whole[:-5])
    assert recover(config).engine.steps == replay_journal(stored).steps == 30
    path.write_bytes(whole)
    damage(path)
    found = recover(config)
    assert (found.engine.steps, len(found.damage)) == (30, 1)
    assert read_journal(stored).events[-1].name == "damaged"
    with pytest.raises(StorageError, match="30 steps before"):
        replay_journal(stored)


def test_replay_counts_the_steps_that_are_not_in_the_journal(config, stored, tanks):
    with recording(config) as (_, play):
        play(tanks, 5)
    path = stored / "journal-00000001.jnl"
    path.write_bytes(path.read_bytes()[:-5])
    verdict = replay_journal(stored)
    assert (verdict.steps, verdict.missing) == (35, 10)


def test_another_plants_folder_is_refused_and_left_alone(config, stored, tanks):
    before = {path: path.read_bytes() for path in stored.glob("*-*")}
    other = tanks.config | {"plant": tanks.config["plant"] | {"period": 2.0}, "service": {"state_dir": stored}}
    with pytest.raises(ConfigError, match=r"plant\.period"):
        recover(load_config(other))
    assert {path: path.read_bytes() for path in stored.glob("*-*")} == before


def test_replay_names_the_first_tick_that_differs(stored):
    path = stored / "journal-00000001.jnl"
    segment = Segment(path)
    blocks = [block._replace(steps=block.steps.copy()) for block in segment.blocks()]
    blocks[2].steps["u"][3:] += 1e-12
    header = encode_header(segment.config, segment.header["checkpoint"], None, None)
    path.write_bytes(b"".join([header, *map(encode_block, blocks)]))
    verdict = replay_journal(stored)
    assert (verdict.steps, verdict.difference.t) == (23, 23)


def test_the_recorded_cost_is_that_of_each_rows_own_tick(serve, tanks, wait_for, tmp_path):
    daemon, expected, last, cost = serve(tanks.config, state_dir="state"), [], 0.25, None
    with Client(daemon.endpoint, deadline=60) as client:
        for t in range(90):
            x, u = tanks.x, tanks.apply(client.step(tanks.x, cost, setpoint=[1, 0]))[0]
            weight = max(t, 45)
            cost = [{"kind": "l1", "on": "x", "weight": weight}, {"kind": "quadratic", "on": "du"}]
            expected.append(weight * np.abs(x - [1, 0]).sum() + (u - last) ** 2)
            last = u
        with pytest.raises(StepError):
            client.step(None)
        client.step(tanks.x)
        assert client.status()["cost"] == pytest.approx(np.mean(expected[:-1]))
    daemon.stop()
    export_csv(read_journal(state_of(daemon)), tmp_path / "steps.csv")
    rows = list(csv.DictReader((tmp_path / "steps.csv").read_text().splitlines()))
    assert [float(row["cost"]) for row in rows[:89]] == pytest.approx(expected[:-1])
    assert [(row["t"], row["cost"]) for row in rows[89:]] == [("89", ""), ("91", "")]
    assert float(rows[89]["u1"]) == last


def test_a_primed_checkpoint_is_where_the_next_start_begins(config, stored):
    with StateFolder(config) as folder:
        with pytest.raises(StorageError, match="in use"):
            StateFolder(config)
        engine = make_engine(config)
        engine.set_setpoint([7, 8])
        folder.save(engine)
    assert recover(config).engine.setpoint == [7, 8]


def test_a_simulators_run_reads_back_but_does_not_replay(config, stored, tmp_path):
    run = {"x": np.arange(6.0).reshape(3, 2), "u": np.ones((3, 1)), "cost": [5.0, 6.0, 7.0]}
    write_run(tmp_path / "run", config, **run, events=[Event(2, 0.0, "reset", {})], reference_cost=np.ones(3))
    journal = read_journal(tmp_path / "run")
    assert all(np.array_equal(journal.steps[name], values) for name, values in run.items())
    assert (journal.events[0].index, journal.reference_cost.tolist()) == (2, [1, 1, 1])
    with pytest.raises(StorageError, match="simulator"):
        replay_journal(tmp_path / "run")
    with pytest.raises(StorageError, match="daemon's state folder"):
        write_run(stored, config, **run)


def test_a_command_that_the_disk_cannot_take_says_so_and_the_restart_is_in_manual(serve, tanks, dapctl):
    daemon = serve(tanks.config, state_dir="state")
    process, find = psutil.Process(daemon.process.pid), ("--config", daemon.config_path)
    if not hasattr(process, "rlimit"):
        pytest.skip("needs Linux, to limit another process's file size")
    assert dapctl("setpoint", 1, *find)[0] == 0
    process.rlimit(psutil.RLIMIT_FSIZE, (0, process.rlimit(psutil.RLIMIT_FSIZE)[1]))
    status, output = dapctl("mode", "manual", *find)
    assert (status, "mode: manual" in output, "was not stored" in output) == (1, True, True)
    daemon.kill()
    daemon.start()
    output = dapctl("status", *find)[1]
    assert "It is in manual" in output
    assert "Needs attention: state was lost: a command could not be stored" in output
    assert dapctl("mode", "auto", *find)[0] == 0
    assert "Nothing needs attention." in dapctl("status", *find)[1]


@pytest.mark.parametrize(
    ("damaged", "lost"),
    [
        (["checkpoint-00000002.ckpt"], False),
        (["checkpoint-00000002.ckpt", "checkpoint-00000001.ckpt"], False),
        (["journal-00000001.jnl"], False),
        (["checkpoint-00000002.ckpt", "journal-00000001.jnl"], True),
    ],
)
def test_damage_leads_to_manual_if_and_only_if_something_was_lost(config, stored, damaged, lost):
    for name in damaged:
        damage(stored / name)
    for _ in range(2):  # A start that stores nothing must not make the next one forget.
        found = recover(config)
        assert (found.engine.mode == "manual", found.loss is not None) == (lost, lost)


def test_manual_outlasts_the_loss_of_every_record_but_not_an_edit_of_the_mode(tanks, tmp_path):
    auto, manual = (
        load_config(tanks.config | {"learning": {"mode": mode}, "service": {"state_dir": tmp_path}})
        for mode in ("auto", "manual")
    )
    with recording(manual) as (_, play):
        play(tanks, 5)
    assert recover(auto).engine.mode != "manual"
    for path in tmp_path.glob("*-*"):
        path.unlink()
    assert recover(auto).engine.mode == "manual"


def test_steps_that_were_not_stored_are_told_of_and_control_goes_on(config, tanks, monkeypatch, wait_for):
    def full(*_):
        raise OSError(28, "No space left on device")

    with recording(config) as (recorder, play):
        play(tanks, 20)
        recorder.commit()
        wait_for(lambda: recorder.status()["stored"])
        monkeypatch.setattr("os.fsync", full)
        play(tanks, 20)
    found = recover(config)
    assert found.engine.mode != "manual"
    assert "last steps" in found.loss
