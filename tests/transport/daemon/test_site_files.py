"""Which files make a site, and who gets a worker. Nothing here starts a process."""

import contextlib
import os
import resource
import threading
from collections import deque

import pytest

from dapctl import ConfigError
from dapctl.config import load_config
from dapctl.profiles import make_engine
from dapctl_transport import site
from dapctl_transport.daemon import pool, resolves
from dapctl_transport.daemon.agenda import Agenda
from dapctl_transport.daemon.scheduling import reserve_files

PLANT = "plant = {states = 1, inputs = 1}\n"


def errors(folder, **files):
    for name, text in files.items():
        (folder / f"{name}.toml").write_text(text + "\n" + PLANT)
    return {file.path.stem: file.error for file in site.read_site([folder])}


@pytest.mark.parametrize(
    ("second", "named"),
    [
        ('name = "a"\nservice.bind = "ipc://b"', "a.toml is called 'a' too"),
        ('name = "b"\nservice.state_dir = "./other/../s"', "a.toml uses"),
        ('service.bind = "tcp://localhost:5557"', "both need a `name`"),
        ('name = "b"\nservice = {key = "k", allowed_keys = ["k"]}', "the same service.key"),
        ("name = 5", "name"),
    ],
)
def test_of_two_files_that_clash_one_is_served(tmp_path, second, named):
    found = errors(tmp_path, a='name = "a"\nservice.state_dir = "s"', b=second)
    assert found["a"] is None
    assert named in found["b"]


def test_a_copy_does_not_displace_the_file_that_has_used_the_state_folder(tmp_path):
    (tmp_path / "s").mkdir()
    (tmp_path / "s" / "owner").write_text(f"{tmp_path / 'room.toml'}\n")
    found = errors(tmp_path, **dict.fromkeys(["old", "room"], 'name = "room"\nservice.state_dir = "s"'))
    assert (found["room"], "room.toml" in found["old"]) == (None, True)


def test_a_folder_is_its_visible_files_and_nothing_in_it_can_hold_the_reader(tmp_path):
    with pytest.raises(ConfigError, match=r"holds no \.toml file"):
        site.read_site([tmp_path])
    for name in ".#a.toml", "a.toml~", "a.toml.bak", "notes.txt":
        (tmp_path / name).write_text("[")
    (tmp_path / "B.TOML").write_bytes(('name = "b"\r\n' + PLANT).encode("utf-16"))
    (tmp_path / "dangling.toml").symlink_to("nowhere")
    os.mkfifo(tmp_path / "pipe.toml")
    found = errors(tmp_path, a='name = "a"')
    assert [name for name, error in found.items() if error is None] == ["B", "a"]
    assert list(found) == ["B", "a", "dangling", "pipe"]
    assert len(site.read_site([tmp_path, tmp_path / "a.toml"])) == 4


def test_too_many_loops_are_refused_with_the_number(tmp_path, monkeypatch):
    monkeypatch.setattr(site, "MAX_LOOPS", 2)
    with pytest.raises(ConfigError, match="there are 3 loop files, and one daemon serves at most 2"):
        errors(tmp_path, a="", b="", c="")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (256, 256))
    with pytest.raises(OSError, match="100 loops need 367 open files, and the limit is 256"):
        reserve_files(100, 1)


class Hand:
    """Stands in for a worker's process. It answers when the test says so."""

    def __init__(self, *_):
        self.answers, self.replaced, self.restarts, self.pid = deque(), deque(), 0, 1
        self.started = threading.Event()
        self.started.set()

    def submit(self, job, timeout):
        job.append(self)

    def dismiss(self):
        self.pid = None


class Customer:
    def __init__(self, claim):
        self.claim, self.hands, self.answers = lambda: claim, [None], []
        self.job, self.deliver = lambda: (self.hands, 1.0), self.answers.append


def test_the_strongest_claim_gets_the_worker_and_a_spare_stands_in_for_a_hung_one(monkeypatch):
    monkeypatch.setattr(pool, "Worker", Hand)
    workers, (weak, strong) = pool.Pool(Agenda(), None, contextlib.nullcontext), (Customer(1), Customer(2))
    workers.ask(weak)
    workers.ask(strong)
    workers.resize(1, object(), None)
    assert (len(weak.hands), len(strong.hands)) == (1, 2)

    monkeypatch.setattr(pool, "LONG_SECONDS", -1)
    workers.tend()
    assert weak.hands[1] is not strong.hands[1]
    for customer in weak, strong:
        customer.hands[1].answers.append(customer)
    workers.tend()
    assert (weak.answers, strong.answers) == ([weak], [strong])
    assert len(workers.status(weak)["worker_pids"]) == 1


def test_a_loop_with_no_policy_claims_most_but_any_claim_grows_with_the_wait(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(resolves.time, "monotonic", lambda: clock[0])

    def waiting(policy):
        engine = make_engine(load_config({"plant": {"states": 1, "inputs": 1}, "learning": {"mode": "manual"}}))
        while not engine.due:
            engine.observe([0.0])
            engine.act()
            engine.learn()
        engine.policy = policy
        (made := resolves.Resolves(engine, lambda: None, dict, None, None)).tend()
        return made

    settled, new = waiting(policy=5), waiting(policy=0)
    clock[0] = 1000.0
    newer = waiting(policy=0)
    clock[0] = 1001.0
    assert new.claim() > settled.claim() > newer.claim() > 0
