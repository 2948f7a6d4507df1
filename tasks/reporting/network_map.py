"""The maps: the whole network with its open leaks, and a close view of one leak's search area."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from leakflow.schemas.places import chainage_of
from leakflow.tasks.reporting.canvas import FAINT, INK, LEAK, MUTED, SOUND, Picture
from leakflow.tasks.reporting.map_canvas import MapCanvas
from leakflow.tasks.reporting.map_layout import MapLayout, Points, map_layout
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.reporting.stretches import SHADE_COLOURS, SHADE_SHARES, shaded, stretches_of
from leakflow.tasks.wording.search_area import metres

_LABELLED_PIPES = 40  # with more in view, only the nodes that have sensors are drawn
_NAMED_STRETCHES = 3
_LARGEST_CLOSE_VIEW = (
    0.7  # a search area that spans more of the network than this has no close view
)
_SAME_SCALE = 1.2  # the factor within which the middle half of the pipes must agree on a scale
_STREET = "#8fb0cf"
_PIN = "M0 0C-2 -7 -8 -11 -8 -17a8 8 0 1 1 16 0C8 -11 2 -7 0 0z"
_PIN_EYE = "M-3 -17a3 3 0 1 0 6 0a3 3 0 1 0 -6 0"
_PUMP, _VALVE, _TANK = "M-6 -7L8 0L-6 7z", "M-7 -6L7 6V-6L-7 6z", "M-9 -9h18v18h-18z"


def _circle(radius_px: float) -> str:
    arc = f"a{radius_px} {radius_px} 0 1 0"
    return f"M-{radius_px} 0{arc} {2 * radius_px} 0{arc} -{2 * radius_px} 0"


class SiteMaps:
    """Draws a site's maps. The site must have pipes."""

    def __init__(self, results: SiteResults) -> None:
        self._results, self._site = results, results.site
        self._layout: MapLayout = map_layout(self._site)
        self._chainage = chainage_of(self._site)
        self._everything = np.concatenate([line for _, line in self._layout.pipes.values()])
        self._sensors = defaultdict[str | None, list[str]](list)
        for name, sensor in self._site.sensors.items():
            self._sensors[sensor.node].append(name)

    def overview(self) -> Picture:
        """Draw the pipes and sensors, and each open leak with its search area."""
        site, leaks = self._site, self._results.open_leaks
        names = {
            leak["leak_id"]: f"Leak {number}" if len(leaks) > 1 else "Leak"
            for number, leak in enumerate(leaks, start=1)
        }
        leaks = [leak for leak in leaks if leak["pipe"] in site.pipes]
        shown = np.append(self._everything, [*self._layout.nodes.values()])
        is_large = len(site.pipes) > _LABELLED_PIPES
        urls = []
        for width_px, heights_px in ((934, (130, 600 if is_large else 400)), (340, (130, 460))):
            canvas = MapCanvas(shown, width_px, heights_px)
            self._draw_network(canvas, leaks)
            for leak in leaks:
                lines = [names[leak["leak_id"]], self._place(leak["pipe"], leak["position_m"])]
                canvas.label([self._at(leak["pipe"], leak["position_m"])], lines, LEAK, 11)
            self._name_parts(canvas, names_sensors=width_px > 400 or not is_large)
            urls.append(canvas.url())
        caption = "Filled nodes have sensors."
        if leaks:
            caption += " A pin marks a leak's likeliest place."
        if site.devices or any(node.tank_area_m2 for node in site.nodes.values()):
            caption += " A triangle is a pump, a bow tie a valve, and a square a tank."
        if not is_large and any(node.demand_m3_s for node in site.nodes.values()):
            caption += " A ring marks customers."
        if self._layout.basis == "lengths":
            caption += " This is a sketch, since the site file gives no routes or coordinates."
        elif self._layout.guessed:
            caption += " A dashed pipe has no coordinates, and is only sketched."
        return Picture(urls[0], caption, urls[1], key=self._key(leaks))

    def close_view(self, leak: Row) -> Picture | None:
        """Draw the pipes around one leak. None if that would show no more than the overview."""
        if self._layout.basis == "lengths" or leak["pipe"] not in self._site.pipes:
            return None
        stretches = stretches_of(leak, self._results)
        best = self._at(leak["pipe"], leak["position_m"])
        area = np.concatenate([[best], *(self._line(s.pipe, s.from_m, s.to_m) for s in stretches)])
        whole = _extent(self._everything)
        if _extent(area) > _LARGEST_CLOSE_VIEW * whole:
            return None
        reach = max(0.6 * _extent(area), 0.02 * whole) * np.array([1 + 0.6j, -1 - 0.6j])
        middle = complex(area.real.min() + area.real.max(), area.imag.min() + area.imag.max()) / 2
        canvas = MapCanvas(np.append(area, middle + reach), 400, (300, 340))
        self._draw_network(canvas, [leak])
        canvas.label([best], [self._place(leak["pipe"], leak["position_m"])], INK, 12)
        if len(stretches) == 1 and self._chainage:
            for at_m in (stretches[0].from_m, stretches[0].to_m):
                place = self._place(leak["pipe"], at_m)
                canvas.label([self._at(leak["pipe"], at_m)], ["", place], INK, 10)
        else:
            for one in stretches[:_NAMED_STRETCHES]:
                if self._chainage or one.pipe != leak["pipe"]:  # the pin's label names that pipe
                    middle = self._at(one.pipe, (one.from_m + one.to_m) / 2)
                    canvas.label([middle], ["", one.pipe], SOUND, 7)
        self._name_parts(canvas, names_pipes=len(stretches) < 2)
        return Picture(
            canvas.url(), "The search area close up, shaded by probability.", key=self._key([leak])
        )

    def _key(self, leaks: Sequence[Row]) -> tuple[tuple[str, str], ...]:
        """Return the colour and the meaning of each shade on a map of these leaks."""
        areas = [shaded(stretches_of(leak, self._results), leak) for leak in leaks]
        used = sorted({stretch.shade for area in areas for stretch in area})
        if len(used) == 1:
            return ((SHADE_COLOURS[used[0]], "Search area"),)
        added = np.diff(SHADE_SHARES, prepend=0)
        words = [f"{'next' if i else 'Likeliest'} {share:.0%}" for i, share in enumerate(added)]
        return tuple((SHADE_COLOURS[shade], words[shade]) for shade in used)

    def _line(self, pipe: str, from_m: float, to_m: float) -> Points:
        length_m = self._site.pipes[pipe].length_m
        return self._layout.along(pipe, from_m / length_m, to_m / length_m)

    def _at(self, pipe: str, position_m: float) -> complex:
        return complex(self._line(pipe, position_m, position_m)[0])

    def _place(self, pipe: str, position_m: float) -> str:
        """Return a position as its chainage, or in a district as its pipe."""
        if not self._chainage:
            return pipe
        return f"{metres(self._chainage.at_m(pipe, position_m), self._site)} m"

    def _is_crowded(self, canvas: MapCanvas) -> bool:
        return bool(canvas.holds(np.array([*self._layout.nodes.values()])).sum() > _LABELLED_PIPES)

    def _draw_network(self, canvas: MapCanvas, leaks: Sequence[Row]) -> None:
        site, layout, is_crowded = self._site, self._layout, self._is_crowded(canvas)
        is_streets = is_crowded and len(site.pipes) >= len(site.nodes)
        widest_m = max(pipe.diameter_m for pipe in site.pipes.values())
        thickest_px = 4 if not is_streets else 2 if len(site.pipes) < 2000 else 1.2
        by_style = defaultdict[tuple[float, bool], list[Points]](list)
        for name, pipe in site.pipes.items():
            width_px = thickest_px * (1 + round(2 * pipe.diameter_m / widest_m)) / 3
            is_guessed = pipe.from_node in layout.guessed or pipe.to_node in layout.guessed
            by_style[round(width_px, 1), is_guessed].append(layout.pipes[name][1])
        for (width_px, is_guessed), lines in by_style.items():
            dashes = "20 28" if is_guessed else "none"
            canvas.lines(lines, _STREET if is_streets else SOUND, width_px, stroke_dasharray=dashes)
        stretches = [s for leak in leaks for s in shaded(stretches_of(leak, self._results), leak)]
        width_px = min(5.0, canvas.width / 100) if is_streets else 12
        for shade, colour in [*enumerate(SHADE_COLOURS)][::-1]:
            lines = [self._line(s.pipe, s.from_m, s.to_m) for s in stretches if s.shade == shade]
            canvas.lines(lines, colour, width_px, stroke_linecap="round" if is_streets else "butt")
        for name, device in site.devices.items():
            ends = np.array([layout.nodes[device.from_node], layout.nodes[device.to_node]])
            canvas.lines([ends], MUTED, 1.5)
            shape = _PUMP if name in site.pumps else _VALVE
            canvas.marker(ends.mean(), shape, 8, fill="white", stroke=INK)
        for name, node in site.nodes.items():
            point, has_sensors = layout.nodes[name], name in self._sensors
            if node.tank_area_m2:
                canvas.marker(point, _TANK, 9, fill=FAINT, stroke=SOUND)
            if node.demand_m3_s and not is_crowded and self._chainage:
                canvas.marker(point, _circle(8), 8, fill="none", stroke=MUTED)
            if has_sensors or not is_crowded:
                radius_px = 4 if canvas.width > 400 or not is_streets else 2.5
                fill = INK if has_sensors else "white"
                canvas.marker(point, _circle(radius_px), radius_px, fill=fill, stroke=INK)
        for leak in leaks:
            point = self._at(leak["pipe"], leak["position_m"])
            canvas.marker(point, _PIN, 10, rise_px=15, fill=INK, stroke="white")
            canvas.marker(point, _PIN_EYE, 3, rise_px=17, fill="white")
        if metres_per_unit := self._metres_per_unit():
            canvas.scale_bar(metres_per_unit)
        if layout.basis == "degrees":
            canvas.north_arrow()

    def _name_parts(
        self, canvas: MapCanvas, names_sensors: bool = True, names_pipes: bool = True
    ) -> None:
        site, nodes, is_crowded = self._site, self._layout.nodes, self._is_crowded(canvas)
        for name, point in nodes.items():
            sensors = self._sensors.get(name, [])
            if is_crowded and not self._chainage:
                if sensors and names_sensors:
                    canvas.label([point], ["", ", ".join(sensors)], INK, 6)
            elif sensors or not is_crowded:
                gap_px = 12 if site.nodes[name].tank_area_m2 or site.nodes[name].demand_m3_s else 8
                lines = [name, ", ".join(sensors)] if self._chainage else ["", name]
                canvas.label([point], lines, INK, gap_px)
        if is_crowded:
            return
        for name, device in site.devices.items():
            canvas.label(
                [(nodes[device.from_node] + nodes[device.to_node]) / 2], ["", name], INK, 11
            )
        for name, pipe in site.pipes.items() if names_pipes and self._chainage else ():
            points = [
                self._at(name, share * pipe.length_m) for share in (0.5, 0.35, 0.65, 0.2, 0.8)
            ]
            canvas.label(points, ["", name], SOUND, 5)

    def _metres_per_unit(self) -> float | None:
        """Return the map's scale. A drawing has one only if most pipes' lengths agree on it."""
        if self._layout.basis != "drawing":
            return 1.0 if self._layout.basis == "degrees" else None
        sampled = [*self._site.pipes.items()][:: 1 + len(self._site.pipes) // 200]
        drawn = [np.abs(np.diff(self._layout.pipes[n][1])).sum() / p.length_m for n, p in sampled]
        low, middle, high = np.percentile(drawn, [25, 50, 75])
        return float(1 / middle) if high < _SAME_SCALE * low else None


def _extent(points: Points) -> float:
    return float(max(np.ptp(points.real), np.ptp(points.imag)))
