"""The stored format of this profile's values. See `dapctl.stored`."""

from dapctl.practical.basis import Basis
from dapctl.practical.compete import Contest
from dapctl.practical.history import Archive, Cut, Highlight, Record
from dapctl.practical.identify.delays import Structure
from dapctl.practical.identify.free import Boxes
from dapctl.practical.identify.hints import Hints
from dapctl.practical.identify.memory import Regime
from dapctl.practical.identify.outputs import Guesses
from dapctl.practical.identify.transfer import Guess
from dapctl.practical.policy import Gain, Law, Observer, Plan, Policy, Robust, Target
from dapctl.practical.repeats import Repeats
from dapctl.practical.run.authority import Authority, Evidence, Swing
from dapctl.practical.run.compensator import Trace
from dapctl.practical.run.envelope import Envelope
from dapctl.practical.run.frame import Frame
from dapctl.practical.run.kalman import Estimate
from dapctl.practical.run.overload import Overload
from dapctl.practical.run.preview import Skill
from dapctl.practical.run.probe import Doubts, Progress
from dapctl.practical.run.ramp import Ramp
from dapctl.practical.run.schedule import Schedule
from dapctl.practical.run.tracker import Track
from dapctl.practical.state import Revision, Running, State
from dapctl.stored import MODEL, Layouts

LAYOUTS = Layouts(
    MODEL
    | {
        "archive": (Archive, "rows count"),
        "highlight": (Highlight, "start table"),
        "record": (Record, "archive highlights start recent epoch"),
        "cut": (Cut, "archive start highlights age"),
        "structure": (Structure, "order windows"),
        "boxes": (Boxes, "order windows boxes"),
        "guess": (Guess, "structure modes coefficients drift process"),
        "guesses": (Guesses, "outputs scale free characteriser"),
        "hints": (Hints, "retention guesses searched excitation unstable extended"),
        "regime": (Regime, "record hints model"),
        "contest": (Contest, "hints standing latest"),
        "observer": (Observer, "noise covariance gain thresholds wandering"),
        "target": (Target, "free moves slope room spread"),
        "plan": (Plan, "signal tick by_state by_memory by_pressure by_correction actions spread"),
        "gain": (Gain, "K G W reach plan"),
        "law": (Law, "gains errors M"),
        "basis": (Basis, "A B"),
        "robust": (Robust, "L basis M law"),
        "policy3": (
            Policy,
            "model observer target keen bearable robust priced limited price deviations holds gap room follows "
            "usual_error",
        ),
        "estimate": (Estimate, "values covariance clipped"),
        "repeats": (Repeats, "last counts"),
        "evidence": (Evidence, "moments quick noise upset"),
        "authority": (Authority, "evidence keenness factor suspect opposed distance swings"),
        "swing": (Swing, "extreme nearest farthest size turns age last_age"),
        "frame": (Frame, "factor x_offset d_offset"),
        "track": (Track, "estimate steady authority frame repeats trace"),
        "trace": (Trace, "x expected commands positions lags actions early corrections"),
        "doubts": (Doubts, "evident settled costly"),
        "progress": (Progress, "tick inputs rest round errors"),
        "overload": (Overload, "ticks expected distance tested_at not_before pause running_away"),
        "schedule": (Schedule, "states wait misfit wanted credit"),
        "skill": (Skill, "tick start promised agreement energy"),
        "envelope": (Envelope, "limited backoff price skill start"),
        "ramp": (Ramp, "setpoint rates ages intervals"),
        "revision3": (Revision, "policy track end doubts contest cut regimes tables"),
        "running": (Running, "policy track innovations resting"),
        "state3": (
            State,
            "record regimes contest running progress overload schedule envelope silences borne "
            "due alarm tracking recording setpoint d suggested ramp",
        ),
    }
)
