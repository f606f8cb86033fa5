"""An address that comes up late. The kernel's refusal is played, as a test has no address of its own to take down."""

import errno
import os
import socketserver

import pytest
import zmq

from dapctl.config.service import ServiceConfig
from dapctl_transport.daemon import binding
from dapctl_transport.daemon.listener import Listener, Network
from dapctl_transport.metrics import Exporter

LISTENERS = pytest.mark.parametrize(
    ("owner", "method", "refusal", "listen"),
    [
        (
            zmq.Socket,
            "bind",
            zmq.ZMQError(errno.EADDRNOTAVAIL),
            lambda: Listener(ServiceConfig(bind="tcp://127.0.0.1:*"), Network(print)),
        ),
        (
            socketserver.TCPServer,
            "server_bind",
            OSError(errno.EADDRNOTAVAIL, os.strerror(errno.EADDRNOTAVAIL)),
            lambda: Exporter("127.0.0.1:*"),
        ),
    ],
    ids=["endpoint", "metrics"],
)


@LISTENERS
def test_it_is_tried_again_and_at_last_fails_in_a_way_that_is_restarted(monkeypatch, owner, method, refusal, listen):
    real, refusals = getattr(owner, method), [refusal] * 2

    def bind(*arguments):
        if refusals:
            raise refusals.pop()
        return real(*arguments)

    monkeypatch.setattr(owner, method, bind)
    listen().close()
    assert not refusals

    refusals.append(refusal)
    monkeypatch.setattr(binding, "WAIT_SECONDS", 0)
    with pytest.raises(OSError, match=r"cannot listen on .*127\.0\.0\.1"):  # Status 1; a ConfigError would be 2.
        listen()
