"""Runs equipment or a simulator against the daemon. The names below are all that a user's own adapter needs."""

from dapctl_transport.bridge.adapter import Adapter, Reading

__all__ = ["Adapter", "Reading"]
