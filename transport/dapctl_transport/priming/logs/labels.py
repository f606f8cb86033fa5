"""Lines that label each value, among any other text: `T:21.3,Q:40`, `extruder: temp=209.8 pwm=0.53`, or JSON."""

import re
from collections import Counter
from itertools import accumulate
from typing import NamedTuple

from dapctl_transport.priming.logs.clock import may_name_time, runs
from dapctl_transport.priming.logs.names import split_unit
from dapctl_transport.priming.logs.numbers import is_number
from dapctl_transport.priming.logs.pivot import Pivot, find_tag, fitting_tags, respellings
from dapctl_transport.priming.logs.rows import SAMPLE_ROWS, Row
from dapctl_transport.priming.logs.table import Table

_STAMP = re.compile(
    r"""(?<![\w.]) (\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:[T_]|,?\ ))? \d\d?:\d\d:\d\d ([.,]\d+|:\d{3})?
    (\ ?[AP]M\b)? (Z|[-+]\d\d:?\d\d)?""",
    re.VERBOSE,
)
_WORD = r"(?:[^\W\d]|@)[\w@.]{0,60}+"
_PAIR = re.compile(
    rf"""(?<![\w@]) (?P<label> {_WORD} (?:\ {_WORD}){{0,3}} (?:\ \d\d?)? (?:\ ?[(\[][^()\[\]:=]{{1,12}}[)\]])? )
    ["']? [ \t]*[:=][ \t]*
    (?: ["']? (?P<value> [-+−]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)? (?:[mun]?s\b)?
                       | -?[^\W\d]\w*+(?![\w@.]|["']?[ \t]*[:=]) | \? )
      | (?<=[ \t{{]) | (?={{) )""",
    re.VERBOSE,
)
_CHATTER = re.compile(r"^((ok|recv|echo|debug|info|warn|warning|error)( |$))+", re.IGNORECASE)
_COUNT = re.compile(r"(?:([^\W\d]+)[ #(]*)?(?<![\w.])(\d+(\.\d+)?(?:m?s)?)(?![\w.])")


class _Line(NamedTuple):
    number: int
    stamp: str
    lead: str
    """The text before the first value's label."""
    values: dict[str, str]


def labelled_table(lines: list[str], wanted: list[str], time: str | None) -> Table | None:
    """None if the log has no labelled values to speak of."""
    parsed = [_parse(i + 1, line) for i, line in enumerate(lines) if ":" in line or "=" in line]
    counts = Counter(label for line in parsed for label in line.values)
    numeric = sum(any(map(is_number, line.values.values())) for line in parsed)
    known = any(counts[label] > 2 for name in wanted for label in fitting_tags(name, counts))
    if not (numeric > 2 and known) and 2 * numeric <= sum(map(bool, lines)):
        return None
    labels = [find_tag(name, counts, "value") for name in wanted]
    meant = respellings(labels, counts)
    for line in parsed:
        line.values.update({meant[label]: line.values[label] for label in (meant.keys() - labels) & line.values.keys()})
    # Each round of values may stand below a line with its time.
    if 0.5 < sum(bool(line.stamp) and not line.values.keys() & labels for line in parsed) / counts[labels[0]] < 1.5:
        parsed = list(accumulate(parsed, lambda above, line: line._replace(stamp=line.stamp or above.stamp)))
    used = [line for line in parsed if any(label in line.values for label in labels)]

    if time is not None:
        clocks = _labelled_times(parsed, [find_tag(time, counts, "value")], labels)
    else:
        last_words = {label: split_unit(label)[0].rpartition(" ")[2] for label in counts if label not in labels}
        others = [
            label for label, word in last_words.items() if may_name_time(word) and not re.fullmatch(r"T\d*", word)
        ]
        clocks = _leading_times(used) or _labelled_times(parsed, others, labels)
    rows = [
        Row(line.number, [*(line.values.get(label, "") for label in labels), *times], False)
        for line, *times in zip(used, *clocks.values(), strict=True)
    ]
    pivot = Pivot(wanted, [*labels, *clocks], rows, ",")
    pivot.timing = [len(labels)] if time is not None else None
    return pivot


def _parse(number: int, text: str) -> _Line:
    """A word and a colon without a value start a section, and its name becomes part of the labels that follow."""
    if stamp := _STAMP.search(text):
        text = f"{text[: stamp.start()]};{text[stamp.end() :]}"
    values: dict[str, str] = {}
    section, lead = "", ""
    for pair in _PAIR.finditer(text):
        label = _CHATTER.sub("", pair["label"])
        if pair["value"] is None:
            section = "" if label[-1:].isdigit() and " " in label else label  # "Stats 12:" gives a time.
        elif label:
            lead = lead if values else text[: pair.start()]
            label = f"{section} {label}".lstrip()
            while label in values:
                label += "'"
            values[label] = pair["value"]
    return _Line(number, stamp[0] if stamp else "", lead, values)


def _leading_times(lines: list[_Line]) -> dict[str, list[str]]:
    """A column of the lines' stamps, or else of a number that opens them and rises, as in 'Stats 4711.2:'."""
    if 2 * sum(bool(line.stamp) for line in lines) > len(lines):
        return {"time": [line.stamp for line in lines]}
    found = [_COUNT.search(line.lead) for line in lines]
    cells = [count[2] if count else "" for count in found]
    if not runs(cells[:SAMPLE_ROWS], ties=True):
        return {}
    word, _, decimals = next(filter(None, found)).groups()
    if word == "Stats":  # Klipper
        return {"time (s)": cells}
    # Under the name t, whole numbers may be seconds or a count, and the user is asked where that matters.
    return {word if word and may_name_time(word) else "time" if decimals else "t": cells}


def _labelled_times(lines: list[_Line], clocks: list[str], labels: list[str]) -> dict[str, list[str]]:
    """A time may have a line of its own, so it holds until the next."""
    columns: dict[str, list[str]] = {clock: [] for clock in clocks}
    latest = dict.fromkeys(clocks, "")
    for line in lines:
        latest |= {clock: line.values[clock] for clock in clocks if clock in line.values}
        if any(label in line.values for label in labels):
            for clock in clocks:
                columns[clock].append(latest[clock])
    return columns
