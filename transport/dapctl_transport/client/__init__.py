"""The daemon's clients. One conversation knows the rules; two thin shells move its bytes."""

from dapctl_transport.client.asynchronous import AsyncClient
from dapctl_transport.client.blocking import Client
from dapctl_transport.client.conversation import NoReply

__all__ = ["AsyncClient", "Client", "NoReply"]
