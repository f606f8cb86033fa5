"""The frozen policy as one C99 file. It is `practical.kernel`, inside guards that follow `loop`."""

from dapctl.export.frozen import Frozen
from dapctl.export.source import c_source

__all__ = ["Frozen", "c_source"]
