"""The full-screen view. Every cell is a `Text`, so nothing in a status is ever read as markup."""

from dataclasses import dataclass
from functools import partial
from itertools import product

from rich.console import Console, ConsoleOptions, RenderResult
from rich.rule import Rule
from rich.text import Text

from dapctl.arrays import Tree
from dapctl_transport.watch.signals import Gauge, actuators, sensors, signals_of
from dapctl_transport.watch.table import Entry, Layout, layouts
from dapctl_transport.watch.trends import Trace, Trends
from dapctl_transport.watch.verdict import verdict
from dapctl_transport.watch.wording import number, one_line, remarks, share

_MODE_COLOURS = {"auto": "green", "probing": "yellow", "manual": "blue", "fallback": "red"}
_COLOURS = {"x": "blue", "d": "green", "u": "cyan"}
_LABEL = 10
_PAGE_SECONDS = 4.0


@dataclass(frozen=True)
class Screen:
    endpoint: str
    trends: Trends

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        latest, heard = self.trends.samples[-1] if self.trends.samples else None, self.trends.heard
        if latest is None or heard is None or heard.status is None:
            yield Text(one_line(f"Waiting for a daemon at {self.endpoint}. Ctrl-C leaves."), "bold")
            yield Text("If one is running there, check --key and --server-key." if latest else "", "dim")
            return
        status = heard.status
        problems = verdict(status).problems if latest.status else ()
        alerts = [problem.words for problem in problems]
        if latest.status is None:
            alerts = [f"no answer for {latest.time - heard.time:,.0f} s; this is the last that was heard"]
        most = max(options.size.height // 5, 2)
        if len(alerts) > most:
            alerts[most - 1 :] = [f"and {len(alerts) - most + 1} more, which `dapctl status` lists"]
        yield self._heading(status, latest.status is not None)
        lines = [_clipped(f"! {alert}", "bold red") for alert in alerts]
        if problems and len(alerts) + 2 <= most:
            lines[1:1] = [_clipped(f"  {line}") for line in problems[0].advice]
        yield from lines
        yield from self._body(status, options, options.size.height - len(lines) - 2, latest.time)

    def _body(self, status: Tree, options: ConsoleOptions, height: int, now: float) -> RenderResult:
        """Short of room, the loop's figures shrink, and signals stand side by side. At last, pages take turns."""
        states, actions = ([_entry(gauge, status) for gauge in kind(status)] for kind in (sensors, actuators))
        health, facts, width = _health(status), _facts(status), options.max_width
        sparkline = partial(self.trends.sparkline, ascii_only=options.ascii_only)
        rows = partial(Layout.rows, sparkline=sparkline, ascii_only=options.ascii_only)
        single, side_by_side = layouts(states + actions + health, width)[0], layouts(states + actions, width)[1:]
        lines = [_clipped(f"{name:{_LABEL}} {text}") for name, text in facts.items()]
        figures = ", ".join(f"{entry.name} {entry.values[1]}" for entry in health)
        full, short = (rows(single, health) + lines), [_clipped(f"{figures}, faults {facts['faults']}")]
        for layout, foot in product([single, *side_by_side], [full, short]):
            room = height - len(foot) - 3
            if layout.height(states) + layout.height(actions) <= room:
                break
        # The actions keep at least a third of the room.
        for_actions = min(layout.height(actions), max(room - layout.height(states), room // 3, 1))
        for title, entries, allowed in (
            ("States", states, max(room - for_actions, 1)),
            ("Actions", actions, for_actions),
        ):
            size = allowed * layout.columns
            pages = -(-len(entries) // size)
            page = int(now / _PAGE_SECONDS) % pages
            yield _rule(title + f", page {page + 1} of {pages}" * (pages > 1))
            yield from rows(layout, entries[page * size : (page + 1) * size])
        yield _rule("Loop")
        yield from foot

    def _heading(self, status: Tree, live: bool) -> Text:
        mode = status["mode"] if live else "offline"
        parts = [f"step {status['steps']:,}"] + ["waiting for a step"] * (status["x"] is None)
        if live and (rate := self.trends.rate()):
            parts.append(f"{number(rate, 3)}/s")
        parts += ["learning frozen"] * status["frozen"] + ["lockstep"] * status["lockstep"] + [self.endpoint]
        badge = _clipped(f" {mode.upper()} ")
        badge.stylize(f"bold reverse {_MODE_COLOURS.get(mode, 'red')}")
        return badge + _clipped("  " + "   ".join(parts))


def _entry(gauge: Gauge, status: Tree) -> Entry:
    full, brief = ("missing" if gauge.unread else number(gauge.value, digits) for digits in (5, 4))
    brief = brief if len(brief) <= len("missing") else f"{gauge.value:.2g}"
    signal, colour = gauge.signal, _COLOURS[gauge.kind]
    return Entry(signal.name, (full, brief), signal.unit, remarks(gauge, status), colour, gauge.trace, gauge.alarmed)


def _health(status: Tree) -> list[Entry]:
    def entry(name: str, value: str, remark: str, colour: str, trace: Trace, alarmed: bool = False) -> Entry:
        return Entry(name, (value, value), "", (remark, remark, ""), colour, trace, alarmed)

    saving, predicted = status.get("predicted_saving"), status.get("predicted_cost")
    expected = "" if predicted is None else f"predicted {number(predicted, 4)}"
    expected = expected if saving is None else f"predicted saving {share(saving)}"
    if status.get("default_cost") and not expected:
        expected = "the default cost" if status["profile"] == "practical" else "none has been given"
    p99, budget = _p99(status), status["budget_ms"]
    known = _performance(status) is not None
    late = p99 is not None and p99 > budget
    return [
        entry("cost", number(status["cost"], 4), expected, "magenta", lambda past: past["cost"]),
        entry("step p99", f"{number(p99, 3)} ms", f"budget {number(budget, 3)} ms", "yellow", _p99, late),
        entry("confidence", share(status.get("confidence")), "", "green", lambda past: past.get("confidence")),
    ] + [entry("performance", share(_performance(status)), "of the best possible", "blue", _performance)] * known


def _facts(status: Tree) -> dict[str, str]:
    latency, seconds = status["latency_ms"] or {}, status["solve_seconds"]
    solves = [f"policy {status['policy']:,}", *(f"the last took {number(s, 2)} s" for s in seconds[-1:])]
    solves += [f"gap {number(status['gap'], 2)}"] if status.get("gap") else []
    solves += ["solving now"] * status["solving"]
    counted = {"guard_trips": "guard trips", "refusals": "refused requests", "superseded": "superseded steps"}
    counted |= {"worker_restarts": "worker restarts", "solve_failures": "failed re-solves"}
    counted |= {"plan_failures": "failed plans"}
    faults = ", ".join(f"{name} {status[field]:,}" for field, name in counted.items() if status.get(field))
    return _plans(status) | {
        "re-solves": ", ".join(solves),
        "latency": f"median {number(latency.get('p50'), 3)} ms, worst {number(latency.get('max'), 3)} ms, "
        f"overruns {status['overruns']:,}",
        "faults": (faults or "none") + (f" ({status['solve_error']})" if status["solve_error"] else ""),
    }


def _plans(status: Tree) -> dict[str, str]:
    """Prices and schedules, where there are any."""
    prices = zip(signals_of(status, "u"), status.get("scheduled", {}).get("price", ()), strict=False)
    facts = {
        "price": [f"{signal.name} {number(price, 4)}" for signal, price in prices],
        "schedules": [f"{name} {rows:,} row{'s' * (rows > 1)}" for name, rows in status.get("ahead", {}).items()],
    }
    return {name: ", ".join(parts) for name, parts in facts.items() if parts}


def _rule(title: str) -> Rule:
    return Rule(Text(title, "bold"), align="left", style="dim")


def _clipped(text: str, style: str = "") -> Text:
    return Text(one_line(text), style, no_wrap=True, overflow="ellipsis")


def _p99(status: Tree) -> float | None:
    return status["latency_ms"]["p99"] if status["latency_ms"] else None


def _performance(status: Tree) -> float | None:
    performance: float | None = status.get("health", {}).get("performance")
    return performance
