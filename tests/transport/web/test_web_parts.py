"""The parts of the page that need no daemon."""

import os
import socket
import sys

import numpy as np
import pytest

from dapctl.config import load_config
from dapctl.errors import ConfigError
from dapctl_transport.cli import main
from dapctl_transport.storage import read_journal
from dapctl_transport.storage.segment import Block, Event, encode_block, encode_header, segment_path, step_type
from dapctl_transport.web.access import ALL_GUESSES, Access, TooManyGuesses
from dapctl_transport.web.history import History

CONFIG = load_config({"plant": {"states": 1, "inputs": 1}})
START = 1.9e9


def block(first, count=10):
    """A step a second, with the second as its reading."""
    steps = np.zeros(count, step_type(CONFIG.plant))
    steps["step"] = steps["t"] = steps["x"][:, 0] = first + np.arange(count)
    steps["time"] = START + steps["t"]
    return encode_block(Block(steps, [Event(0, START + first, "reset", {})], b""))


def write(folder, number, *blocks, until):
    path = segment_path(folder, number)
    with path.open("ab") as file:
        file.write(b"".join([encode_header(CONFIG, None, None, None) * (not file.tell()), *blocks]))
    os.utime(path, (START + until, START + until))


def readings(history, folder, start=0, end=999):
    return history.read(folder, START + start, START + end).steps["x"][:, 0].tolist()


def test_history_follows_a_journal_as_it_grows_is_damaged_and_is_trimmed(tmp_path):
    history = History()
    write(tmp_path, 1, block(0), block(10)[:40], until=10)
    assert readings(history, tmp_path) == list(range(10))
    write(tmp_path, 1, block(10)[40:], block(20), until=30)
    assert readings(history, tmp_path) == list(range(30))
    write(tmp_path, 1, block(30)[:-1] + b"?", until=40)
    write(tmp_path, 2, block(40), until=50)
    assert readings(history, tmp_path) == [*range(30), *range(40, 50)]
    events = history.read(tmp_path, START, START + 999).events
    assert events == read_journal(tmp_path).events
    assert [(event.index, event.name) for event in events][2:] == [(20, "reset"), (30, "damaged"), (30, "reset")]

    segment_path(tmp_path, 1).unlink()
    assert readings(history, tmp_path) == list(range(40, 50))
    segment_path(tmp_path, 2).unlink()
    write(tmp_path, 2, block(70, 3), until=73)
    assert readings(history, tmp_path) == [70, 71, 72]


def test_history_reads_only_the_segments_that_a_stretch_needs(tmp_path):
    for number, first in enumerate([0, 100, 200, 300], 1):
        write(tmp_path, number, block(first), until=first + 9)
    write(tmp_path, 5, until=400)
    assert readings(History(), tmp_path, 105, 205) == [*range(100, 110), *range(200, 210)]
    lasts = [History().last_step(tmp_path, START + until) for until in (-1, 5, 150, 999)]
    assert lasts == [None, START + 5, START + 109, START + 309]


def test_the_names_that_are_answered_to():
    local, wide = Access("localhost:8557"), Access("*:8557", ["Boiler.test:443"], "long enough")
    for host in "localhost:8557", "LOCALHOST.", "127.0.0.1", "[::1]:8557":
        assert local.answers_to(host)
        assert wide.answers_to(host)
    for host in "192.0.2.1:8557", "[2001:db8::1]", "boiler.test", f"{socket.gethostname().partition('.')[0]}.local":
        assert not local.answers_to(host)
        assert wide.answers_to(host)
    for host in "", "other.test", "localhost.other.test", "127.0.0.1.other.test", "localhost@other.test", "[other]":
        assert not local.answers_to(host)
        assert not wide.answers_to(host)


def test_guesses_from_many_addresses_are_bounded_too():
    access = Access("127.0.0.1:8557", password="cafe\u0301 au lait")
    assert access.admits("caf\u00e9 au lait", "127.0.0.1")
    assert not any(access.admits("", f"127.0.1.{i}") for i in range(ALL_GUESSES))
    with pytest.raises(TooManyGuesses):
        access.admits("", "127.0.0.1")


@pytest.mark.parametrize("bind", ["*:8557", "0.0.0.0:8557", "[::]:8557", "192.0.2.1:8557", "boiler.test:8557"])
def test_beyond_loopback_it_needs_a_password(bind):
    with pytest.raises(ConfigError, match="needs a password"):
        Access(bind)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("loop.toml --bind 8557", "expected HOST:PORT"),
        ("loop.toml --host boiler.test", "needs a password"),
        ("loop.toml --host http://boiler.test/", "expected a host name"),
        ("loop.toml --password-file short", "too short"),
        ("loop.toml --password-file empty", "has 0 lines"),
        ("loop.toml --password-file absent", "No such file"),
        ("loop.toml --cert short", "expected a PEM certificate"),
        ("loop.toml --cert-key short", "needs --cert"),
        ("absent", "no such file or folder"),
        ("short", "not valid TOML"),
        ("loop.toml --bind 127.0.0.1:TAKEN", "choose another --bind"),
    ],
)
def test_the_command_names_what_is_wrong(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DAPCTL_WEB_PASSWORD", raising=False)
    loop = '[plant]\nstates = 1\ninputs = 1\n[service]\nbind = "ipc://absent.sock"\n'
    for name, text in {"loop.toml": loop, "short": "secret\n", "empty": "\n"}.items():
        (tmp_path / name).write_text(text)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        typed = arguments.replace("TAKEN", str(taken.getsockname()[1])).split()
        monkeypatch.setattr(sys, "argv", ["dapctl", "web", *typed])
        with pytest.raises(SystemExit, match=r"[12]"):
            main()
    assert words in capsys.readouterr().err
