"""The optional C extensions. Each has a twin in numpy, whose results differ only by rounding."""

import os
from importlib import import_module
from types import ModuleType


def extension(name: str) -> ModuleType | None:
    """None if there was no compiler at install, or if DAPCTL_NO_EXTENSIONS is set."""
    try:
        return None if os.environ.get("DAPCTL_NO_EXTENSIONS") else import_module(name)
    except ImportError:
        return None
