"""A table that a serial monitor has saved, with the time of arrival before each line."""

import re

from dapctl_transport.priming.logs.rows import SAMPLE_ROWS, find_separator

ARRIVAL = "arrival"
_PREFIX = re.compile(r"\[?((?:\d+-\d+-\d+[ T])?\d\d?:\d\d:\d\d(?:[.:]\d+)?)(?:\] ?| -?> ?)")


def stamps_last(lines: list[str]) -> tuple[list[str], str] | None:
    """The lines with their times as a last column, and the separator. None for any other log.

    Between blanks and tabs, the time is a column as it stands.
    """
    top = [line for line in lines[:SAMPLE_ROWS] if line.strip()]
    payloads = [line[prefix.end() :] for line in top if (prefix := _PREFIX.match(line))]
    if 2 * len(payloads) <= len(top) or (separator := find_separator(payloads)) not in ",;":
        return None
    moved = []
    for line in lines:
        if (prefix := _PREFIX.match(line)) and (payload := line[prefix.end() :].rstrip(separator + " ")):
            titles = not re.search(rf"(^|{separator})\s*[-+]?\d", payload)
            moved.append(payload + separator + (ARRIVAL if titles else prefix[1]))
        else:
            moved.append("")
    return moved, separator
