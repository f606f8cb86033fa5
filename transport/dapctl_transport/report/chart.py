"""One chart. Its marks are SVG that stretches with the page; its labels are HTML, so they keep their size."""

import numpy as np
from numpy.typing import ArrayLike

from dapctl.arrays import Array
from dapctl_transport.gaps import stretches
from dapctl_transport.report.decimate import Envelope
from dapctl_transport.report.markup import Html, tag
from dapctl_transport.report.scales import Labels, Scale, label

WIDTH, HEIGHT = 4000, 500
"""The grid that coordinates are rounded to."""


class Chart:
    def __init__(self, x: Scale, y: Scale) -> None:
        self.x, self.y = x, y
        self._marks: list[Html] = []
        self._captions: list[Html] = []

    def line(self, at: Array, values: Array, style: str) -> None:
        self._draw("".join(self._path(at[run], values[run]) for run in stretches(np.isfinite(values))), f"line.{style}")

    def band(self, signal: Envelope, style: str) -> None:
        """The mean as a line, within the range that it was taken from."""
        at, low, high = signal.at, signal.low, signal.high
        if np.any(high > low):
            runs = stretches(np.isfinite(low))
            outlines = ((np.r_[at[run], at[run][::-1]], np.r_[high[run], low[run][::-1]]) for run in runs)
            self._draw("".join(self._path(*outline) + "z" for outline in outlines), f"band.{style}")
        self.line(at, signal.mean, style)

    def bars(self, lefts: Array, rights: Array, bottom: float, tops: Array, style: str) -> None:
        corners = zip(lefts, rights, tops, strict=True)
        boxes = (self._path([a, a, b, b], [bottom, top, top, bottom]) + "z" for a, b, top in corners)
        self._draw("".join(boxes), f"bar.{style}")

    def level(self, value: float, style: str) -> None:
        if self.y.low <= value <= self.y.high:
            self._draw(self._path([self.x.low, self.x.high], [value, value]), f"line.{style}")

    def upright(self, at: float, text: str, style: str) -> None:
        self._draw(self._path([at, at], [self.y.low, self.y.high]), f"line.{style}")
        if text:
            self._captions.append(tag(f"span.flag.{style}", text, style=f"left:{self.x.share(at):.2%}"))

    def render(self, title: str, detail: str, x_labels: Labels) -> Html:
        levels = self.y.ticks(4)
        grid = "".join(self._path([self.x.low, self.x.high], [value, value]) for value in levels)
        svg = tag(
            "svg",
            tag("path.line.grid", d=grid),
            *self._marks,
            viewBox=f"0 0 {WIDTH} {HEIGHT}",
            preserveAspectRatio="none",
            role="img",
            aria_label=title,
        )
        y_labels = (tag("span.y", label(value), style=f"bottom:{self.y.share(value):.1%}") for value in levels)
        return tag(
            "figure",
            tag("figcaption", tag("b", title), detail),
            tag("div.plot", svg, *y_labels, *axis(self.x, x_labels), *self._captions),
        )

    def _draw(self, path: str, style: str) -> None:
        if path:
            self._marks.append(tag(f"path.{style}", d=path))

    def _path(self, at: ArrayLike, values: ArrayLike) -> str:
        points = np.rint(np.column_stack([WIDTH * self.x.share(at), HEIGHT * (1 - self.y.share(values))])).astype(int)
        moves = np.diff(points, axis=0)
        # A level stretch needs only its ends, which keeps setpoints and limits small.
        flat = moves[:, 1] == 0
        kept = points[np.r_[True, ~(flat[:-1] & flat[1:]), True]] if len(moves) else points[[0, 0]]
        steps = " ".join(map(str, np.diff(kept, axis=0).ravel().tolist()))
        return f"M{kept[0, 0]} {kept[0, 1]}l{steps}".replace(" -", "-")


def axis(x: Scale, labels: Labels) -> list[Html]:
    places = ((x.share(value), name) for value, name in labels)
    return [tag("span.x" + ".last" * bool(at > 0.97), name, style=f"left:{at:.2%}") for at, name in places]


def legend(*entries: tuple[str, str]) -> Html:
    """Pairs of a style and what it stands for."""
    return tag("span.legend", *(tag("span", tag(f"i.{style}"), text) for style, text in entries))


def card(title: str, remark: str, *content: str, columns: int = 1) -> Html:
    return tag(
        "section.card",
        tag("header", tag("h2", title), tag("span.remark", remark)),
        tag(f"div.charts.of-{columns}", *content),
    )
