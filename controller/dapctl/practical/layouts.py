"""The stored format of this profile's values. See `dapctl.stored`."""

from dapctl.practical.history import Archive, Cut, Highlight, Record
from dapctl.practical.identify.delays import Structure
from dapctl.practical.identify.outputs import Guesses
from dapctl.practical.identify.select import Hints
from dapctl.practical.identify.transfer import Guess
from dapctl.practical.policy import Gain, Observer, Plan, Policy, Target
from dapctl.practical.repeats import Repeats
from dapctl.practical.run.comparison import Comparison
from dapctl.practical.run.envelope import Envelope
from dapctl.practical.run.guard import Guard
from dapctl.practical.run.kalman import Estimate
from dapctl.practical.run.preview import Skill
from dapctl.practical.run.probe import Progress
from dapctl.practical.run.reversal import ReversalTest
from dapctl.practical.run.schedule import Schedule
from dapctl.practical.state import Revision, Running, State
from dapctl.stored import MODEL, Layouts

LAYOUTS = Layouts(
    MODEL
    | {
        "archive": (Archive, "rows count"),
        "highlight": (Highlight, "start table"),
        "record": (Record, "archive highlights start recent epoch"),
        "cut": (Cut, "archive start"),
        "structure": (Structure, "order windows"),
        "guess": (Guess, "structure modes coefficients drift process"),
        "guesses": (Guesses, "outputs scale"),
        "hints": (Hints, "retention guesses searched excitation unstable"),
        "observer": (Observer, "noise covariance gain thresholds wandering patience"),
        "target": (Target, "free moves slope room spread"),
        "plan": (Plan, "signal tick by_state by_action by_pressure by_correction actions spread"),
        "gain": (Gain, "K G W reach plan"),
        "policy": (Policy, "model observer target gains errors M priced limited price deviations"),
        "estimate": (Estimate, "values covariance clipped repeats"),
        "repeats": (Repeats, "last counts"),
        "progress": (Progress, "tick inputs rest round until"),
        "schedule": (Schedule, "states wait misfit wanted credit"),
        "guard": (Guard, "ages scale level intervals since departure"),
        "comparison": (Comparison, "surprised response mean variance"),
        "reversal": (ReversalTest, "upset pinned left inward not_before pause began verdict"),
        "skill": (Skill, "tick start promised agreement energy"),
        "envelope": (Envelope, "limited backoff price skill start"),
        "revision": (Revision, "policy estimate end evident settled hints cut former"),
        "running": (Running, "policy estimate innovations"),
        "state": (
            State,
            "record running progress former schedule guard comparison reversal envelope "
            "due alarm tracking recording setpoint d suggested hints",
        ),
    }
)
