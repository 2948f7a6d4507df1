"""The network drawn, and its head profile."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

from leakflow.schemas.units import STANDARD_ATMOSPHERE_PA
from leakflow.tasks.hydraulics.network import Network, Place, shortest_paths
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.reporting.canvas import (
    FAINT,
    INK,
    LEAK,
    MUTED,
    SOUND,
    Picture,
    fix_margins,
    picture,
)
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.wording.search_area import area_of, distance_along

_LABELLED_PIPES = 40
_RELAXED_NODES = 150
_VALVE_MARKER = [(-1, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)]


def placed(leaks: Sequence[Row], model: PipelineModel) -> list[Row]:
    """Return the leaks that lie on a pipe of the site as it now is."""
    return [leak for leak in leaks if leak["pipe"] in model.site.pipes]


def node_positions(model: PipelineModel) -> Floats:
    """Return coordinates [node, 2]: the site file's, or else a layout that keeps pipe lengths."""
    nodes = model.site.nodes.values()
    degrees = np.array([(node.lon, node.lat) for node in nodes], float)
    if np.isfinite(degrees).all() and np.ptp(degrees, axis=0).any():
        return np.asarray(degrees * [np.cos(np.radians(degrees[:, 1].mean())), 1])
    drawn = np.array([(node.x, node.y) for node in nodes], float)
    return (
        drawn
        if np.isfinite(drawn).all() and np.ptp(drawn, axis=0).any()
        else _layout(model.network)
    )


def _layout(network: Network) -> Floats:
    """Classical scaling of the distances along the pipes, then Kamada and Kawai's relaxation."""
    size = network.node_count
    length = np.maximum(network.length_m / network.length_m.mean(), 0.6)
    apart = np.array([shortest_paths(network, length, node) for node in range(size)])
    centring = np.eye(size) - 1 / size
    spread, axes = np.linalg.eigh(-0.5 * centring @ apart**2 @ centring)
    points = axes[:, :-3:-1] * np.sqrt(np.maximum(spread[:-3:-1], 0))

    def stress(flat: Floats) -> tuple[float, Floats]:
        offset = flat.reshape(-1, 1, 2) - flat.reshape(1, -1, 2)
        distance = np.linalg.norm(offset, axis=2) + np.eye(size)
        strain = distance / (apart + np.eye(size)) - 1
        pull = 4 * strain / (distance * (apart + np.eye(size)))
        return float((strain**2).sum()), (pull[:, :, None] * offset).sum(axis=1).ravel()

    if np.bincount(np.append(network.start, network.end)).max() > 2 and size <= _RELAXED_NODES:
        points[:, 1] += 0.3 * np.sin(2.4 * np.arange(size))  # so that branches leave the trunk
        points = minimize(stress, points.ravel(), jac=True, method="L-BFGS-B").x.reshape(-1, 2)
    return np.asarray(points * [1 if points[0, 0] <= 0 else -1, 1])


def network_picture(results: SiteResults) -> Picture:
    """Draw the pipes and sensors, and each open leak with its search area."""
    points = node_positions(results.model)
    width, height = np.ptp(points, axis=0)
    tall_in = float(np.clip(1.3 + 7.5 * height / max(width, 1e-12), 1.4, 3.8))
    caption = "The network. Filled nodes have sensors; a leak's 95% search area is shaded."
    if results.model.is_scheme:
        caption += (
            " A triangle is a pump, a bow tie a valve, a square a tank, and a ring customers."
        )
    return picture(caption, (9.5, tall_in), partial(_draw_network, results, points))


def _draw_network(results: SiteResults, points: Floats, figure: Figure) -> None:
    model = results.model
    fix_margins(figure, 0.2, 0.2)
    axes: Any = figure.subplots()
    site, network = model.site, model.network
    leaks = placed(results.open_leaks, model)
    is_labelled = network.pipe_count <= _LABELLED_PIPES
    behind = {"facecolor": "white", "edgecolor": "none", "pad": 0.8, "alpha": 0.85}

    def at(place: Place) -> Floats:
        start, end = points[[network.start[place.pipe], network.end[place.pipe]]]
        return np.asarray(start + place.fraction * (end - start))

    def label(text: str, point: Floats, above_pt: float, **style: Any) -> None:
        style = {
            "ha": "center",
            "va": "baseline" if above_pt > 0 else "top",
            "bbox": behind,
        } | style
        axes.annotate(text, point, (0, above_pt), textcoords="offset points", **style)

    for pipe, name in enumerate(site.pipes):
        ends = points[[network.start[pipe], network.end[pipe]]]
        axes.plot(
            *ends.T,
            color=SOUND,
            lw=1 + 3 * network.diameter_m[pipe] / network.diameter_m.max(),
            solid_capstyle="round",
        )
        if is_labelled:
            taken = [
                model.place_at(name, k["position_m"]).fraction for k in leaks if k["pipe"] == name
            ]
            free = max(
                (0.5, 0.3, 0.7), key=lambda share: min([0.15, *(abs(share - t) for t in taken)])
            )
            label(name, at(Place(pipe, free)), -7, color=SOUND)
    for name, device in site.devices.items():
        ends = points[[[*site.nodes].index(end) for end in (device.from_node, device.to_node)]]
        axes.plot(*ends.T, color=MUTED)
        marker = ">" if name in site.pumps else _VALVE_MARKER
        axes.plot(*ends.mean(axis=0), marker=marker, color=INK, mfc="white", ms=10, zorder=4)
        if is_labelled:
            label(name, ends.mean(axis=0), 19, color=MUTED)
    for name, point in zip(site.nodes, points, strict=True):
        if site.nodes[name].tank_area_m2:
            axes.plot(*point, "s", color=SOUND, mfc=FAINT, ms=14)
        if site.nodes[name].demand_m3_s:
            axes.plot(*point, "o", color=MUTED, mfc="none", ms=11 if is_labelled else 4)
        sensors = [tag for tag, sensor in site.sensors.items() if sensor.node == name]
        if is_labelled or sensors:
            axes.plot(*point, "o", color=INK, mfc=INK if sensors else "white", ms=6)
            label(name, point, 7, weight="bold")
            label("\n".join(sensors), point, -8, color=MUTED, size=7.5)
    for leak in leaks:
        for part in area_of(leak, site, results.tables.get("search_areas")):
            ends = np.array([at(model.place_at(part["pipe"], part[k])) for k in ("from_m", "to_m")])
            axes.plot(*ends.T, color=LEAK, lw=15, alpha=0.3, solid_capstyle="butt")
        point = at(place := model.place_at(leak["pipe"], leak["position_m"]))
        axes.plot(*point, "X", color=LEAK, ms=11, mec="white")
        if len(leaks) <= 3:
            text = distance_along(leak["position_m"], leak["pipe"], site)
            # Above a sloping pipe, the text runs away from the side on which the pipe rises.
            east, north = at(Place(place.pipe, 1.0)) - at(Place(place.pipe, 0.0))
            side = (
                "center" if abs(north) < abs(east) / 4 else "right" if east * north > 0 else "left"
            )
            label(text, point, 20, color=LEAK, weight="bold", ha=side)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.07, 0.13)
    axes.axis("off")


def profile_picture(results: SiteResults) -> Picture | None:
    """Draw the modelled head along the pipes, or the pressure if the fluid has no head."""
    if not results.open_leaks or not results.rows("head_profile"):
        return None
    rows = results.tables["head_profile"]
    label, unit, level = "Head", "m", rows["head_m"]
    dip = level - rows["leak_free_head_m"]
    if level.has_nulls():
        label, unit, level = "Pressure", "bar", (rows["pressure_pa"] + STANDARD_ATMOSPHERE_PA) / 1e5
        dip = (rows["pressure_pa"] - rows["leak_free_pressure_pa"]) / 1e5
    along_m, mark = rows["distance_m"].to_numpy(), rows["mark"].to_numpy()
    panels = {f"{label} [{unit}]": level.to_numpy(), f"Against no leak [{unit}]": dip.to_numpy()}

    def draw(figure: Figure) -> None:
        for axes, (title, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
            axes.plot(along_m.reshape(-1, 2).T, values.reshape(-1, 2).T, color=SOUND)
            gauges, leaks = mark == "sensor", mark == "leak"
            axes.plot(along_m[gauges], values[gauges], "o", color=INK, ms=5)
            axes.plot(along_m[leaks], values[leaks], "X", color=LEAK, ms=10, mec="white")
            axes.set(xlabel="Distance from the inlet [m]", ylabel=title)

    caption = "The modelled profile. Right: the difference from the profile without a leak."
    return picture(caption, (9.5, 2.6), draw)
