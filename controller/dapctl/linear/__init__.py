"""A learned model as an engineer reads it: matrices, gains, time constants, dead times and stability margins."""

from dapctl.linear.departures import Characteristic, Play, Varying
from dapctl.linear.interval import Interval
from dapctl.linear.margins import Margins
from dapctl.linear.pairs import Pair
from dapctl.linear.system import LinearModel

__all__ = ["Characteristic", "Interval", "LinearModel", "Margins", "Pair", "Play", "Varying"]
