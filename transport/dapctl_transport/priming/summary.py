"""The result of priming, in words."""

from collections.abc import Iterator

from dapctl.arrays import Tree

_MANY_LAGS = 4
_FIRST_STEPS = {
    "auto": "start in auto",
    "probing": "start with a short test signal, as the log's inputs moved too little on their own",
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
        yield from _fit_table(result["x"], result["held_back"])
        yield ""
        yield from _lags(result)
    if result["confidence"] is not None:
        yield f"Confidence in what the inputs do: {result['confidence']:.0%}."
    yield ""
    yield from (f"warning: {warning}" for warning in result["warnings"])
    if result["checkpoint"]:
        yield f"Stored in {result['checkpoint']}. `dapctl serve` will {_FIRST_STEPS[result['mode']]}."
    elif not result["failure"]:
        yield f"Nothing was stored. From this log alone, `dapctl serve` would {_FIRST_STEPS[result['mode']]}."


def _fit_table(names: list[str], fit: Tree) -> Iterator[str]:
    width = max(map(len, names))
    yield f"Mean absolute error on the last {fit['ticks']:,} ticks, held back from the fit:"
    yield f"  {'':{width}}  {'1 tick ahead':>21}  {str(fit['horizon']) + ' ticks ahead':>21}"
    yield f"  {'':{width}}" + f"  {'model':>10} {'no change':>10}" * 2
    for i, name in enumerate(names):
        pairs = (f"  {fit[k]['model'][i]:10.3g} {fit[k]['no_change'][i]:10.3g}" for k in ("one_step", "multi_step"))
        yield f"  {name:{width}}{''.join(pairs)}"


def _lags(result: Tree) -> Iterator[str]:
    tried = ", ".join(f"{row['lags']}: {row['relative_error']:.1%}" for row in result["held_back"]["by_lags"])
    yield f'Error as a share of "no change", by lags: {tried}.'
    if result["suggested_lags"] == result["lags"]:
        yield f"Suggested: lags = {result['lags']}, as configured."
    elif result["suggested_lags"] == result["held_back"]["lags"]:
        yield f"Suggested: lags = {result['suggested_lags']}, which the learner took by itself, so no change is needed."
    else:
        how = "; to change it, prime again into an empty state_dir" if result["checkpoint"] else ""
        yield f"Suggested: lags = {result['suggested_lags']} (configured: {result['lags']}){how}."
    if result["suggested_lags"] > _MANY_LAGS:
        yield "So many lags often mean that the period is short for this plant: a longer one may do with fewer."
