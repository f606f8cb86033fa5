"""The result of priming, in words."""

from collections.abc import Iterator

from dapctl.arrays import Tree
from dapctl.linear import LinearModel
from dapctl_transport.model_text import model_lines
from dapctl_transport.priming.verdicts import WITHHELD

_FIRST_STEPS = {
    "auto": "start in auto",
    "probing": "start with a short test signal, to confirm what the inputs do",
    "manual": "start in manual, with this policy ready",
}


def summary(result: Tree) -> Iterator[str]:
    """Lines for a terminal. They hold names from the log, so print them as plain text."""
    rate = f", {result['log_period']:.4g} s apart" if result["log_period"] else ""
    rate += f" by {result['time']!r}" if result["time"] else ""
    rate += f", resampled to {result['period']:g} s" if result["resampled"] and result["period"] else ""
    gaps = {0: "no gaps", 1: "1 gap"}.get(result["gaps"], f"{result['gaps']} gaps")
    yield f"Read {result['rows']:,} rows{rate}: {result['ticks']:,} ticks, {gaps}."
    yield from (f"note: {note}" for note in result["notes"])
    if result["held_back"] and not result["failure"]:
        yield ""
        yield from _fit_table(result["names"]["x"], result["held_back"])
    if result["model"]:
        yield ""
        yield from _legend(result, result["model"])
        yield from model_lines(result["model"])
        yield ""
    if result["confidence"] is not None:
        yield f"Confidence in what the inputs do: {result['confidence']:.0%}."
    yield from (f"warning: {warning}" for warning in result["warnings"])
    if result["checkpoint"]:
        yield f"Stored in {result['checkpoint']}. `dapctl serve` will {_FIRST_STEPS[result['mode']]}."
    elif WITHHELD in result["warnings"]:
        yield "Nothing was stored. `dapctl serve` will start as it would have without this log."
    elif not result["failure"]:
        yield f"Nothing was stored. From this log alone, `dapctl serve` would {_FIRST_STEPS[result['mode']]}."


def _legend(result: Tree, model: LinearModel) -> Iterator[str]:
    """The model calls a signal without a name by its symbol."""
    columns = zip(model.outputs + model.inputs, result["x"] + result["u"] + result["d"], strict=True)
    if unnamed := [f"{signal.symbol} is {column!r}" for signal, column in columns if signal.label == signal.symbol]:
        yield f"{', '.join(unnamed)}."


def _fit_table(names: list[str], fit: Tree) -> Iterator[str]:
    width = max(map(len, names))
    yield f"Mean absolute error on the last {fit['ticks']:,} ticks, held back from the fit:"
    yield f"  {'':{width}}  {'1 tick ahead':>21}  {str(fit['horizon']) + ' ticks ahead':>21}"
    yield f"  {'':{width}}" + f"  {'model':>10} {'no change':>10}" * 2
    for i, name in enumerate(names):
        pairs = (f"  {fit[k]['model'][i]:10.3g} {fit[k]['no_change'][i]:10.3g}" for k in ("one_step", "multi_step"))
        yield f"  {name:{width}}{''.join(pairs)}"
