"""The dapctl daemon, its clients and its commands. The names below are the whole public interface."""

from dapctl_transport.client import AsyncClient, Client, NoReply

__all__ = ["AsyncClient", "Client", "NoReply"]
