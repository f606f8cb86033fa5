"""What people should know before they trust what a log has taught."""

from collections.abc import Iterator

import numpy as np

from dapctl.config.plant import PlantConfig
from dapctl.errors import quoted
from dapctl.linear import LinearModel
from dapctl_transport.priming.choice import crossed
from dapctl_transport.priming.excitation import Fault
from dapctl_transport.priming.logs import Recording
from dapctl_transport.priming.rest import lacks_rest
from dapctl_transport.priming.review import Review
from dapctl_transport.priming.validation import Validation

WITHHELD = "nothing is learned from this log: it would put a model in control without showing what any input does"

_POOR_FIT = 0.9
"""A model whose error is this share of that of "no change" has learned next to nothing."""
_ONLY_FEEDBACK = "; a log of only feedback needs a change of the setpoint, or a test signal"


def upheld(faults: list[Fault | None], model: LinearModel | None) -> list[Fault | None]:
    """No input is too faint if the model is sure of its effect: it sees what a plain regression misses."""
    sure = effective(model) if model and model.has_intervals else set()
    return [None if fault is Fault.FAINT and j in sure else fault for j, fault in enumerate(faults)]


def on_inputs(names: list[str], faults: list[Fault | None], model: LinearModel | None) -> Iterator[str]:
    for j, (name, fault) in enumerate(zip(names, faults, strict=True)):
        if fault:
            yield f"the log excites too little: {quoted(name)} {fault.value}" + _ONLY_FEEDBACK * (
                fault is Fault.FEEDBACK
            )
        elif model and j not in effective(model):
            yield (
                f"{quoted(name)} moves enough, but the model has not pinned down its effect; "
                "try a longer period, or a log with more steps"
            )


def on_signals(plant: PlantConfig, recording: Recording, columns: list[str]) -> Iterator[str]:
    """`columns` are the log's names for the recording's x, u and d."""
    for name, column in crossed(recording.x_names + recording.u_names + recording.d_names, columns):
        yield f"{quoted(name)} is read from {quoted(column)}, which is another signal's name; check the order"
    lows, highs = np.nanmin(recording.us, axis=0), np.nanmax(recording.us, axis=0)
    for name, low, high, u_min, u_max in zip(recording.u_names, lows, highs, plant.u_min, plant.u_max, strict=True):
        slack = 0.02 * (high - low)
        if low < u_min - slack or high > u_max + slack:
            yield (
                f"{quoted(name)} runs from {low:g} to {high:g}, beyond the limits {u_min:g} to {u_max:g}; "
                "check its unit and the order of the columns"
            )
        elif (low, high) == (0, 1) and 50 <= u_max < np.inf:
            yield f"{quoted(name)} runs from 0 to 1, but its limits are {u_min:g} to {u_max:g}; check its unit"
    if lacks_rest(recording):
        yield (
            "the one step comes so early that its gain may be far off; "
            "if the plant had settled before the log, give the inputs of that time with --u-before"
        )
    for name, spread in zip(recording.x_names, np.nanmax(recording.xs, 0) - np.nanmin(recording.xs, 0), strict=True):
        if not spread:
            yield f"{quoted(name)} never changes; check its sensor"


def on_levels(review: Review) -> Iterator[str]:
    recording = review.recording
    for (i, j), gain in review.disputed.items():
        cause, state = (recording.u_names + recording.d_names)[j], recording.x_names[i]
        yield (
            f"the log's levels give {quoted(cause)} a gain of {gain.value:.3g} on {quoted(state)}, "
            "but the controller's own model does not have it; try a longer period, or a log with more steps"
        )


def on_redrawn(names: list[str]) -> Iterator[str]:
    for name in names:
        yield (
            f"{quoted(name)} was not learned from its readings, as they gave a gain that their own levels refute. "
            "A fitted curve with made-up noise took their place; check it with --plot. No confidence is given, and "
            "the confidence and ranges in `dapctl status` and `dapctl model` will rest partly on that curve"
        )


def on_fit(validation: Validation | None, *, reviewed: bool) -> Iterator[str]:
    """A fit that has been `reviewed` against curves needs no test on rows in which nothing happens."""
    if validation is None:
        yield "the log is too short to hold rows back, so the fit is not checked"
    elif validation.score <= _POOR_FIT or (reviewed and not validation.driven):
        return
    elif not validation.driven:
        yield "no input moves in the held-back rows, so they say little about the fit"
    elif validation.coarse:
        yield "the readings move in steps that are too coarse for the held-back rows to test the fit"
    else:
        yield (
            'on held-back rows the model does little better than "no change", or worse; '
            "check the columns, or try a longer period"
        )


def effective(model: LinearModel) -> set[int]:
    """The inputs and disturbances that have a clear effect on some state."""
    return {model.inputs.index(pair.cause) for pair in model.pairs if pair.kind not in ("none", "unclear")}
