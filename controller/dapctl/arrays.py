"""Names for the shapes of data that cross module borders."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Spectrum = NDArray[np.inexact[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

Vector = list[float]
"""One tick's signal. At these sizes plain lists are several times faster than arrays."""

Tree = dict[str, Any]
"""Nested mappings and lists of arrays, numbers, text, bytes and None: all that `dapctl.codec` can store."""
