"""A second opinion on a log, as an engineer forms it: the simple response that lies closest to the readings.

The learner predicts one tick ahead, and blames what is left on a load. On a real plant, which no model fits exactly, it
can so explain away the very levels that show the gain. A curve has no load to blame, and no notion of a tick.
"""

from dapctl_transport.priming.curve.fit import Curve, fit_curves

__all__ = ["Curve", "fit_curves"]
