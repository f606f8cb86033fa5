"""Learn from a log on top of what a state folder holds, and say how far the result can be trusted."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from dapctl.arrays import Tree
from dapctl.config import Config
from dapctl.config.plant import MAX_LAGS, MAX_REGRESSORS
from dapctl.errors import ConfigError
from dapctl.linear import LinearModel
from dapctl.profiles import make_engine
from dapctl.worker import one_thread
from dapctl_transport.gaps import window_starts
from dapctl_transport.priming import verdicts
from dapctl_transport.priming.choice import chosen_columns, shown_names
from dapctl_transport.priming.curve import fit_curves
from dapctl_transport.priming.excitation import Fault, faults
from dapctl_transport.priming.lesson import Lesson, first_mode, lesson_of, teach
from dapctl_transport.priming.logs import LogError, LogFormat, read_log
from dapctl_transport.priming.period import longer_period
from dapctl_transport.priming.rest import from_rest, with_inferred_rest
from dapctl_transport.priming.review import as_drawn
from dapctl_transport.priming.validation import Validation, validate
from dapctl_transport.storage import StateFolder

_CONFIDENT = 0.8
_NO_MOVE = (
    "no input ever changes, so the log says nothing about how to control the plant "
    "(if it starts with a step, give the level before that with --u-before)"
)


def prime_from_log(
    config: Config,
    log: Path,
    x: list[str],
    u: list[str],
    form: LogFormat,
    *,
    store: bool,
    d: Sequence[str] = (),
    plot: Path | None = None,
) -> Tree:
    """Returns what `dapctl prime --json` prints, but with "model" as a LinearModel.

    Its "failure" says why nothing was learned, if so. `x`, `u`, `d` and `plot` are the options of those names. The
    first three may be empty where the configuration names the signals.
    """
    plant = config.plant
    x, u, d = (chosen_columns(plant, kind, given) for kind, given in zip("xud", (x, u, d), strict=True))
    if len(form.u_before) not in (0, plant.inputs):
        raise LogError(f"plant.inputs is {plant.inputs}, so give --u-before as often; got {len(form.u_before)}")
    read = read_log(log, x, u, plant.period, form, d)
    columns = {"x": read.x_names, "u": read.u_names, "d": read.d_names}
    names = {kind: shown_names(plant, kind, found) for kind, found in columns.items()}
    recording = replace(read, x_names=names["x"], u_names=names["u"], d_names=names["d"])
    signals = plant.states + plant.inputs + plant.disturbances
    needed = plant.lags * signals + 2
    ends = plant.lags + window_starts(recording.us, plant.lags + 1)
    if (usable := np.isfinite(recording.xs[ends]).sum(0).min()) < needed:
        raise LogError(
            f"{log}: too short: it has {usable} ticks that follow {plant.lags} others without a gap, "
            f"and this plant needs at least {needed}"
        )
    if store and config.service.state_dir is None:
        raise ConfigError(
            'service.state_dir: is needed to keep what is learned; add state_dir = "state" under [service], '
            "or give --dry-run"
        )

    with one_thread(), ExitStack() as stack:
        folder = stack.enter_context(StateFolder(config)) if store else None
        recovered = folder and folder.recover()
        engine = recovered.engine if recovered else make_engine(config)
        first = engine.model() is None

        curves = fit_curves(recording)
        recording = with_inferred_rest(recording, curves)
        ticks = from_rest(recording, curves)
        validation = validate(config, ticks.xs, ticks.us, ticks.ds)
        # With too few lags, an input that acts late would seem to have no effect.
        weak = faults(ticks, validation.lags if validation else plant.lags)
        if fed_back := {j for j, fault in enumerate(weak) if fault is Fault.FEEDBACK}:
            curves = [None] * plant.states  # They would follow the controller, not the plant.
        moves = np.any(np.nanmax(ticks.us, axis=0) > np.nanmin(ticks.us, axis=0))
        lesson = lesson_of(config, recording, curves) if moves else Lesson(ticks, engine, _NO_MOVE, None)
        review, withheld = lesson.review, _misleads(lesson, fed_back)
        if plot:
            from dapctl_transport.priming.picture import draw

            draw(plot, log.name, recording, plant.period or recording.log_period, review)

        if withheld:
            failure = None
        elif recovered and moves:
            failure = teach(engine, lesson.ticks)
        else:
            engine, failure = lesson.engine, lesson.failure
        checkpoint = folder.save(engine) if folder and not (failure or withheld) else None

    status, mode = ({}, None) if failure else (engine.status(), first_mode(engine))
    shown = lesson.engine if withheld else engine
    model = None if failure else LinearModel.from_tree(shown.portrait(), plant)
    fitted = None if failure else shown.model()
    # Only a first log's model speaks for that log alone.
    if model and review and model.has_intervals and (first or withheld):
        model.pairs = replace(review, model=model).pairs(fed_back)
    if model and lesson.redrawn:
        places = (divmod(k, len(model.inputs)) for k in range(len(model.pairs)))
        model.pairs = tuple(
            as_drawn(pair, curves[i] if first or withheld else None, j) if i in lesson.redrawn else pair
            for pair, (i, j) in zip(model.pairs, places, strict=True)
        )
    if first and (mode == "auto" or (status.get("confidence") or 0) > _CONFIDENT or (review and review.disputed)):
        weak = verdicts.upheld(weak, model)
    notes = recording.notes[:]
    if slow := longer_period(curves, plant.period or recording.log_period):
        notes.append(
            f"the plant takes {slow[0]:,.6g} s to answer a step, so the period is far shorter than it needs; "
            f"period = {slow[1]:g} would suit it better"
        )
    warnings = [
        *verdicts.on_inputs(names["u"], weak, model),
        *verdicts.on_signals(plant, ticks, [*read.x_names, *read.u_names, *read.d_names]),
        *verdicts.on_fit(validation, reviewed=all(curves)),
        *(verdicts.on_levels(review) if review else []),
        *verdicts.on_redrawn([names["x"][i] for i in lesson.redrawn]),
        *[verdicts.WITHHELD] * withheld,
    ]
    warnings += recovered.damage if recovered else []
    if recovered and recovered.doubt:
        warnings.append(recovered.doubt)
    if recovered and recovered.loss:
        remedy = "; so the mode is manual until you run `dapctl mode auto`" * (engine.mode == "manual")
        warnings.append(f"state was lost: {recovered.loss}{remedy}")
    if status.get("change"):
        warnings.append(f"the log disagrees with what was learned before, and takes its place: {status['change']}")
    if status.get("warning"):
        warnings.append(status["warning"])
    return {
        **columns,
        "names": names,
        "time": recording.time,
        "rows": recording.rows,
        "ticks": read.ticks,
        "gaps": recording.gaps,
        "log_period": recording.log_period,
        "period": plant.period,
        "suggested_period": slow and slow[1],
        "resampled": recording.resampled,
        "lags": plant.lags,
        "suggested_lags": validation and min(validation.lags, MAX_LAGS, MAX_REGRESSORS // signals),
        "dead_times": fitted and fitted.dead_times.astype(int).tolist(),
        "model": model,
        "held_back": validation and _fit(validation),
        "excited": not any(weak),
        "confidence": None if lesson.redrawn else status.get("confidence"),
        "mode": mode,
        "checkpoint": checkpoint and str(checkpoint),
        "failure": failure,
        "notes": notes,
        "warnings": warnings,
    }


def _misleads(lesson: Lesson, fed_back: set[int]) -> bool:
    """Whether the learner would take control, though no input has shown a clear effect of its own."""
    if lesson.review is None or not (model := lesson.review.model).has_intervals:
        return False
    shown = verdicts.effective(model) & set(range(lesson.engine.config.plant.inputs))
    return not shown - fed_back and first_mode(lesson.engine) == "auto"


def _fit(validation: Validation) -> Tree:
    errors, no_change = validation.errors.tolist(), validation.no_change.tolist()
    return {
        "ticks": validation.ticks,
        "horizon": validation.horizon,
        "lags": validation.lags,
        "one_step": {"model": errors[0], "no_change": no_change[0]},
        "multi_step": {"model": errors[1], "no_change": no_change[1]},
        "by_lags": [{"lags": validation.lags, "relative_error": validation.score}],
    }
