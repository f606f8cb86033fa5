"""What a log alone teaches a fresh learner, and the ticks that teach it."""

from dataclasses import dataclass

from dapctl.config import Config
from dapctl.linear import LinearModel
from dapctl.loop.engine import Engine
from dapctl.loop.learner import run_job
from dapctl.profiles import make_engine
from dapctl_transport.priming.curve import Curve
from dapctl_transport.priming.logs import Recording
from dapctl_transport.priming.rest import from_rest
from dapctl_transport.priming.review import Review

_MOST_SOLVES = 5


@dataclass(frozen=True)
class Lesson:
    ticks: Recording
    engine: Engine
    failure: str | None
    review: Review | None
    """Of the engine's model, against the log as it was recorded."""
    redrawn: tuple[int, ...] = ()
    """The states whose curves stand in for their readings in `ticks`."""


def lesson_of(config: Config, recording: Recording, curves: list[Curve | None]) -> Lesson:
    """If the readings lead the learner to gains that their own levels refute, it is shown the curves in their place."""

    def tried(shown: Recording, redrawn: tuple[int, ...] = ()) -> Lesson:
        ticks, engine = from_rest(shown, curves), make_engine(config)
        failure = teach(engine, ticks)
        model = None if failure else LinearModel.from_tree(engine.portrait(), config.plant)
        return Lesson(ticks, engine, failure, Review(model, recording, curves) if model else None, redrawn)

    plain = tried(recording)
    # The profile `paper` has gains that are far off by design, whatever it is shown.
    if not (plain.review and plain.review.model.has_intervals and (disputed := plain.review.disputed)):
        return plain
    second = tried(plain.review.redrawn(), tuple(sorted({i for i, _ in disputed})))
    return second if second.review and len(second.review.disputed) < len(disputed) else plain


def teach(engine: Engine, ticks: Recording) -> str | None:
    """Returns why nothing came of it, if so."""
    frozen, failures = engine.frozen, engine.failures
    engine.set_frozen(False)  # Freezing stops learning from live steps; this is asked for by name.
    engine.prime(ticks.xs, ticks.us, ticks.ds)
    for _ in range(_MOST_SOLVES):  # Each may find one more curve.
        if engine.due:
            engine.conclude(run_job(engine.job()))
    engine.set_frozen(frozen)
    return f"no policy could be found: {engine.last_error}" if engine.failures > failures else None


def first_mode(engine: Engine) -> str:
    restarted = make_engine(engine.config)
    restarted.restore(engine.state())
    return restarted.mode
