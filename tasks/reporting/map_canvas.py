"""An SVG map that places its own labels.

Matplotlib is not used here. A district's 10,000 pipes make one short path this way, and Matplotlib
cannot keep labels clear of each other and of the pipes.
"""

from collections.abc import Iterable, Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from leakflow.tasks.reporting.canvas import INK, MUTED, svg_url
from leakflow.tasks.reporting.map_layout import Points
from leakflow.tasks.reporting.xml_text import xml_text

_UNITS_PER_PX = 4  # paths are written in whole units, which is far shorter than in decimals
_LETTER_WIDTH, _LINE_HEIGHT = 0.63, 1.2  # of the font's size
_SIDES = (-1j, 1j, 1, -1, 1 - 1j, -1 - 1j, 1 + 1j, -1 + 1j)  # for a label, the best first
_LONGEST_LABEL = 28  # letters
_BOLD_PX, _PLAIN_PX = 12.5, 11  # the sizes of a label's first line, and of other text
# The cost of covering a pixel with a label. A pipe's pixel costs as much as the pipe is wide.
_MARKER_COST, _TEXT_COST = 10, 40
_MOST_MEAN_COST = (
    2  # a label is left out if even its best place costs more than this for each pixel
)
_LONGEST_BAR_PX = 110


class MapCanvas:
    """Shows the points `shown` as large as a width and a greatest height allow, north up."""

    def __init__(self, shown: Points, width_px: int, heights_px: tuple[int, int]) -> None:
        margin = complex(min(70, width_px / 8), 52)
        low = complex(shown.real.min(), shown.imag.min())
        span = complex(shown.real.max(), shown.imag.max()) - low
        self.px_per_unit = 1 / (
            max(
                span.real / (width_px - 2 * margin.real),
                span.imag / (heights_px[1] - 2 * margin.imag),
            )
            or 1.0
        )
        self.width = width_px
        self.height = round(max(heights_px[0], span.imag * self.px_per_unit + 2 * margin.imag))
        self._centre = low + span / 2
        self._svg = Element("svg", xmlns="http://www.w3.org/2000/svg")
        self._svg.set("viewBox", f"0 0 {self.width} {self.height}")
        self._svg.set("font-family", "system-ui, 'Segoe UI', sans-serif")
        self._add("rect", width=self.width, height=self.height, rx=6, fill="#f7f9fb")
        self._taken = np.zeros((self.height, self.width))  # what a label would cost at each pixel

    def pixels(self, points: Any) -> Any:
        """Return points of the layout as pixels, x + i y from the top left corner."""
        middle = complex(self.width, self.height) / 2
        return np.conj(points - self._centre) * self.px_per_unit + middle

    def holds(self, points: Any) -> Any:
        """Flag the points of the layout that are on the map."""
        at = self.pixels(points)
        return (at.real >= 0) & (at.real < self.width) & (at.imag >= 0) & (at.imag < self.height)

    def lines(self, lines: Sequence[Points], colour: str, width_px: float, **style: Any) -> None:
        """Draw lines as one path. Those that lie wholly to one side of the map are left out."""
        if not lines:
            return
        at, counts = self.pixels(np.concatenate(lines)), [*map(len, lines)]
        starts = np.cumsum([0, *counts[:-1]])
        beyond = np.array([at.real < 0, at.imag < 0, at.real > self.width, at.imag > self.height])
        is_kept = np.repeat(~np.logical_and.reduceat(beyond, starts, axis=1).any(axis=0), counts)
        is_start = np.isin(np.arange(len(at)), starts)
        at, is_start = at[is_kept], is_start[is_kept]
        steps = np.diff(np.round(at * _UNITS_PER_PX), prepend=0)
        # A line of no length stays, since its round ends still show as a dot.
        is_needed = is_start | np.roll(is_start, 1) | (steps != 0)
        path = "".join(
            f"{'m' if start else 'l'}{step.real:.0f} {step.imag:.0f}"
            for start, step in zip(is_start[is_needed], steps[is_needed].tolist(), strict=True)
        )
        style = {"stroke_linecap": "round", "stroke_linejoin": "round", **style}
        self._add(
            "path",
            d=path,
            transform=f"scale({1 / _UNITS_PER_PX})",
            fill="none",
            stroke=colour,
            stroke_width=width_px * _UNITS_PER_PX,
            **style,
        )
        begins, ends = at[:-1][~is_start[1:]], at[1:][~is_start[1:]]
        samples = np.linspace(begins, ends, min(400, 2 + 100_000 // (len(at) + 1))).ravel()
        x, y = samples.real.astype(int), samples.imag.astype(int)
        inside = (x >= 0) & (x < self.width) & (y >= 0) & (y < self.height)
        self._taken[y[inside], x[inside]] = width_px

    def marker(
        self, point: complex, path: str, radius_px: float, rise_px: float = 0, **style: Any
    ) -> None:
        """Draw an SVG path in pixels about a point. The shape's centre is `rise_px` above it."""
        if self.holds(point):
            at = self.pixels(point)
            self._add("path", d=path, transform=f"translate({at.real:.1f} {at.imag:.1f})", **style)
            self._box(at - 1j * rise_px, complex(radius_px, radius_px))[:] = _MARKER_COST

    def label(
        self, points: Iterable[complex], lines: Sequence[str], colour: str, gap_px: float = 8
    ) -> None:
        """Write a bold line, and plain ones under it, in the clearest place beside any point.

        An empty line is skipped. The label is left out if it could only cover other labels.
        """
        rows = [
            (_shortened(line), _BOLD_PX if number == 0 else _PLAIN_PX)
            for number, line in enumerate(lines)
        ]
        rows = [row for row in rows if row[0]]
        half = (
            complex(
                max(len(text) * size for text, size in rows) * _LETTER_WIDTH,
                sum(size for _, size in rows) * _LINE_HEIGHT,
            )
            / 2
        )
        centres = [
            self.pixels(point)
            + complex(side.real * half.real, side.imag * half.imag)
            + side / abs(side) * gap
            for gap in (gap_px, gap_px + 9)
            for point in points
            if self.holds(point)
            for side in _SIDES
        ]
        centres = [
            complex(np.clip(at.real, half.real, self.width - half.real), at.imag)
            for at in centres
            if half.imag <= at.imag <= self.height - half.imag
        ]
        best = min(centres, key=lambda at: self._box(at, half).sum(), default=None)
        if best is None or self._box(best, half).mean() > _MOST_MEAN_COST:
            return
        self._box(best, half)[:] = _TEXT_COST
        top = best.imag - half.imag
        for text, size in rows:
            top += size * _LINE_HEIGHT
            weight = "bold" if size == _BOLD_PX else "normal"
            own = MUTED if colour == INK and size == _PLAIN_PX else colour
            self._text(complex(best.real, top - 0.3 * size), text, size, own, font_weight=weight)

    def scale_bar(self, metres_per_unit: float) -> None:
        """Draw a bar of a round length, in the bottom left corner."""
        most_m = _LONGEST_BAR_PX / self.px_per_unit * metres_per_unit
        decade_m = 10 ** np.floor(np.log10(most_m))
        length_m = max(step * decade_m for step in (1, 2, 5) if step * decade_m <= most_m * 1.001)
        length_px, y = _LONGEST_BAR_PX * length_m / most_m, self.height - 10
        self._add("path", d=f"M12 {y - 4}v4h{length_px:.1f}v-4", fill="none", stroke=MUTED)
        text = f"{length_m / 1000:g} km" if length_m >= 1000 else f"{length_m:g} m"
        self._text(at := complex(12 + length_px / 2, y - 5), text, _PLAIN_PX, MUTED)
        self._box(at, complex(length_px / 2 + 4, 11))[:] = _TEXT_COST

    def north_arrow(self) -> None:
        """Mark north, in the top left corner."""
        self._add("path", d="M18 9l5 14l-5 -3l-5 3z", fill=MUTED)
        self._text(18 + 36j, "N", _PLAIN_PX, MUTED)
        self._box(18 + 22j, 9 + 16j)[:] = _TEXT_COST

    def url(self) -> str:
        """Return the map as a data URL."""
        return svg_url(tostring(self._svg, encoding="utf-8"))

    def _box(self, centre: complex, half: complex) -> Any:
        low, high = centre - half, centre + half
        rows = slice(max(int(low.imag), 0), max(int(high.imag), 0) + 1)
        return self._taken[rows, max(int(low.real), 0) : max(int(high.real), 0) + 1]

    def _text(self, at: complex, text: str, size: float, colour: str, **style: Any) -> None:
        halo = {"stroke": "#f7f9fb", "stroke_width": 3, "stroke_linejoin": "round"}
        place = {"x": f"{at.real:.1f}", "y": f"{at.imag:.1f}", "text_anchor": "middle"}
        style |= {"font_size": size, "fill": colour, "paint_order": "stroke", **halo, **place}
        self._add("text", **style).text = text

    def _add(self, tag: str, **attributes: Any) -> Element:
        named = {name.replace("_", "-"): str(value) for name, value in attributes.items()}
        return SubElement(self._svg, tag, named)


def _shortened(text: str) -> str:
    return xml_text(text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…")
