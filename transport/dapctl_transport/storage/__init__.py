"""A daemon's state folder: checkpoints, and a journal of every step."""

from dapctl_transport.storage.columns import Journal, read_journal, write_run
from dapctl_transport.storage.folder import StateFolder
from dapctl_transport.storage.segment import MODES, Event, StorageError

__all__ = ["MODES", "Event", "Journal", "StateFolder", "StorageError", "read_journal", "write_run"]
