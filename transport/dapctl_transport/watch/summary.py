"""The plain words that open `dapctl status`: what the loop is doing, how well, and what needs attention."""

from dapctl.arrays import Tree
from dapctl_transport.watch.signals import actuators, named, sensors
from dapctl_transport.watch.verdict import Verdict, verdict
from dapctl_transport.watch.wording import amount, findings, listed, number, remarks, share

_NOTEWORTHY = 1.25
_DOING = {
    "auto": "In control of the plant",
    "probing": "Playing a test signal, to learn how the plant responds",
    "manual": "In manual: only watching, while something else has the plant",
    "fallback": "On the base policy, since a guard has tripped",
}
_WILL_DO = {
    "auto": "It will control the plant",
    "probing": "It will begin with a test signal",
    "manual": "It is in manual, and will only watch",
    "fallback": "It is on the base policy",
}


def summary(status: Tree) -> list[str]:
    found = verdict(status)
    lines = [_doing(status), *_how_well(status, found), *_attention(found)]
    return [*lines, "", *_signals(status)] if named(status) else lines


def _attention(found: Verdict) -> list[str]:
    lines = []
    for problem in found.problems:
        lines += [f"Needs attention: {problem.words}", *(f"  {line}" for line in problem.advice)]
    return lines or [found.headline]


def _doing(status: Tree) -> str:
    mode, frozen = status["mode"], " Learning is frozen." * status["frozen"]
    if status["x"] is None or status["latency_ms"] is None:
        return f"Waiting for a step from a client or the bridge. {_WILL_DO[mode]}.{frozen}"
    if "silent" in findings(status):
        return f"Not controlling anything: no step has come since step {status['steps']:,}. The mode is {mode}.{frozen}"
    if mode == "auto" and findings(status).keys() & {"unreachable", "saturated", "offset"}:
        return f"In auto, but unable to reach the setpoint, at step {status['steps']:,}.{frozen}"
    if mode == "auto" and findings(status):
        return f"In auto, but not controlling well, at step {status['steps']:,}.{frozen}"
    if mode == "auto" and (status.get("bridge_faults") or any(gauge.missing for gauge in actuators(status))):
        return f"In auto, but with trouble on the plant's side, at step {status['steps']:,}.{frozen}"
    return f"{_DOING[mode]}, at step {status['steps']:,}.{frozen}"


def _how_well(status: Tree, found: Verdict) -> list[str]:
    errors = status.get("error_rms") or []
    aimed = [(gauge, error) for gauge, error in zip(sensors(status), errors, strict=False) if error is not None]
    parts = [
        f"{gauge.signal.name} is {'missing' if gauge.missing else amount(gauge, gauge.value)} "
        f"(setpoint {amount(gauge, gauge.setpoint)}, lately off by {amount(gauge, error, 2)})"
        for gauge, error in sorted(aimed, key=lambda pair: -pair[1])
        if status["x"]
    ]
    facts = ["No model has been fitted yet."] * (not status["policy"])
    if status["mode"] == "auto" and (pinned := [gauge.signal.name for gauge in actuators(status) if gauge.pinned]):
        facts.append(f"{listed(pinned)} {'is' if len(pinned) == 1 else 'are'} at a limit.")
    if status.get("confidence") is not None:
        facts.append(f"Confidence in the model is {share(status['confidence'])}.")
    if status["mode"] == "auto" and (factor := status.get("gain_factor") or 1) >= _NOTEWORTHY:
        facts.append(f"The plant is unlike the model, so the gain is divided by {factor:.1f}.")
    if status["cost"] is not None:
        facts.append(f"The {'default ' * status.get('default_cost', False)}cost averages {number(status['cost'], 3)}.")
    if found.performance_words:
        facts.append(found.performance_words)
    if status["mode"] == "manual" and status.get("predicted_saving") is not None:
        saving = status["predicted_saving"]
        facts.append(f"Taking over should {'save' if saving >= 0 else 'add'} {share(abs(saving))} of the cost.")
    return [line for line in (parts and f"{listed(parts, 2)}.", " ".join(facts)) if line]


def _signals(status: Tree) -> list[str]:
    """Indented, so that no name can pass for one of the fields below."""
    gauges = sensors(status) + actuators(status)
    names = max(len(gauge.signal.name) for gauge in gauges)
    values = ["missing" if gauge.unread else amount(gauge, gauge.value) for gauge in gauges]
    return [
        f"  {gauge.signal.name:{names}}  {value:{max(map(len, values))}}  {remarks(gauge, status)[0]}".rstrip()
        for gauge, value in zip(gauges, values, strict=True)
    ]
