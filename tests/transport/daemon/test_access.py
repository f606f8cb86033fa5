"""Who may connect. Nothing here binds any address but loopback."""

import pytest

from dapctl import ConfigError
from dapctl.config import load_config
from dapctl_transport import Client, NoReply
from dapctl_transport.keys import key_pair, public_key, write_key_pair


def service(**table):
    return load_config({"plant": {"states": 1, "inputs": 1}, "service": table}).service


@pytest.mark.parametrize("bind", ["tcp://*:1", "tcp://0.0.0.0:1", "tcp://[::]:1", "tcp://192.0.2.1:1", "tcp://eth0:1"])
def test_an_open_address_needs_keys_or_an_opt_out(bind):
    with pytest.raises(ConfigError, match="open to other machines"):
        service(bind=bind)
    assert service(bind=bind, insecure=True).exposed
    assert not service(bind=bind, key="daemon.key_secret", allowed_keys=["clients"]).exposed


@pytest.mark.parametrize("bind", ["tcp://127.0.0.1:1", "tcp://localhost:*", "tcp://[::1]:1", "ipc://loop.sock"])
def test_a_local_address_needs_nothing(bind):
    assert not service(bind=bind).exposed


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ({"key": "k"}, "needs allowed_keys"),
        ({"allowed_keys": ["k"]}, "needs key"),
        ({"bind": "127.0.0.1:5557"}, "service.bind"),
        ({"bind": "tcp://127.0.0.1:70000"}, "service.bind"),
        ({"metrics": "9557"}, "service.metrics"),
    ],
)
def test_half_a_setting_is_refused(table, named):
    with pytest.raises(ConfigError, match=named):
        service(**table)


def test_only_listed_keys_are_served(serve, tanks, tmp_path, wait_for):
    server, own = write_key_pair(tmp_path / "daemon")
    _, listed = write_key_pair(tmp_path / "clients" / "press")
    stranger, unlisted = write_key_pair(tmp_path / "stranger")
    daemon = serve(tanks.config, key=own, allowed_keys=[tmp_path / "clients"])

    with Client(daemon.endpoint, tanks.config, deadline=0.2, key=unlisted, server_key=server) as client:
        (line, *_) = wait_for(lambda: [line for line in daemon.log() if line["event"] == "key_refused"])
        assert line["key"] == public_key(stranger, "").decode()
        client.step([0, 0])
        assert client.fault.code == "timeout"
    with Client(daemon.endpoint, deadline=0.2) as client, pytest.raises(NoReply):
        client.status()
    for keys in {"key": listed, "server_key": server}, {"key": own}:
        with Client(daemon.endpoint, deadline=60, **keys) as client:
            assert client.status()["steps"] == 0


def test_key_files_are_private_checked_and_never_overwritten(tmp_path):
    public, secret = write_key_pair(tmp_path / "a")
    assert secret.stat().st_mode & 0o077 == 0
    with pytest.raises(ConfigError, match="exists"):
        write_key_pair(tmp_path / "a")
    with pytest.raises(ConfigError, match="only a public key"):
        key_pair(public, "key")
    public.write_text('public-key = "short"')
    with pytest.raises(ConfigError, match="not a key file"):
        public_key(public, "key")
    with pytest.raises(ConfigError, match="no such file"):
        public_key(tmp_path / "missing", "key")
