"""The network drawn, and its head profile."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

from leakflow.schemas.units import GAS_REFERENCE_PA
from leakflow.tasks.estimation.parameters import Parameters
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.hydraulics.network import Network, Place, cut_at, shortest_paths
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.hydraulics.steady import solve_steady
from leakflow.tasks.reporting.canvas import INK, LEAK, MUTED, SOUND, Picture, picture
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.wording.results import distance_along

_LABELLED_PIPES = 40
_RELAXED_NODES = 150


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
    length = np.maximum(network.length_m / network.length_m.mean(), 0.3)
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
    """Draw the pipes and sensors, and each open leak with its interval."""
    points = node_positions(results.model)
    width, height = np.ptp(points, axis=0)
    tall_in = float(np.clip(1.3 + 7.5 * height / max(width, 1e-12), 1.4, 3.8))
    caption = "The network. Filled nodes have sensors; a leak's 95% interval is shaded."
    return picture(caption, (9.5, tall_in), partial(_draw_network, results, points))


def _draw_network(results: SiteResults, points: Floats, figure: Figure) -> None:
    model = results.model
    axes: Any = figure.subplots()
    site, network = model.site, model.network
    leaks = placed(results.open_leaks, model)
    is_labelled = network.pipe_count <= _LABELLED_PIPES
    behind = {"facecolor": "white", "edgecolor": "none", "pad": 0.8, "alpha": 0.85}

    def at(place: Place) -> Floats:
        start, end = points[[network.start[place.pipe], network.end[place.pipe]]]
        return np.asarray(start + place.fraction * (end - start))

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
            axes.annotate(
                name,
                at(Place(pipe, free)),
                (0, -7),
                textcoords="offset points",
                ha="center",
                va="top",
                color=SOUND,
                bbox=behind,
            )
    for name, point in zip(site.nodes, points, strict=True):
        sensors = [tag for tag, sensor in site.sensors.items() if sensor.node == name]
        if is_labelled or sensors:
            axes.plot(*point, "o", color=INK, mfc=INK if sensors else "white", ms=6)
            axes.annotate(
                name,
                point,
                (0, 7),
                textcoords="offset points",
                ha="center",
                weight="bold",
                bbox=behind,
            )
            axes.annotate(
                "\n".join(sensors),
                point,
                (0, -8),
                textcoords="offset points",
                ha="center",
                va="top",
                color=MUTED,
                size=7.5,
                bbox=behind,
            )
    for leak in leaks:
        low, high, point = (
            at(model.place_at(leak["pipe"], leak[f"position{key}_m"]))
            for key in ("_low", "_high", "")
        )
        axes.plot(*np.transpose([low, high]), color=LEAK, lw=15, alpha=0.3, solid_capstyle="butt")
        axes.plot(*point, "X", color=LEAK, ms=11, mec="white")
        if len(leaks) <= 3:
            label = distance_along(leak["position_m"], site.pipes[leak["pipe"]])
            axes.annotate(
                label,
                point,
                (0, 12),
                textcoords="offset points",
                ha="center",
                color=LEAK,
                weight="bold",
                bbox=behind,
            )
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.07, 0.13)
    axes.axis("off")


def profile_picture(results: SiteResults, usual: Floats) -> Picture | None:
    """Draw the modelled head along the pipes at the heads in `usual` [sensor], if two are known."""
    model, calibration = results.model, results.calibration
    known = np.isfinite(usual[model.heads])
    nodes, first = np.unique(model.sensor_node[model.heads][known], return_index=True)
    leaks = [leak for leak in placed(results.open_leaks, model) if leak["onset"]]
    if calibration is None or len(nodes) < 2 or not leaks:
        return None
    parameters = Parameters.of(calibration.parameters, model)
    values = parameters.correct(usual)[None]
    heads_m = model.heads_m(values, parameters.droop)[:, known][:, first]
    cut = cut_at(
        parameters.network(model.network),
        [model.place_at(k["pipe"], k["position_m"]) for k in leaks],
    )
    draws = np.tile(
        np.pad(np.nan_to_num(model.draws_m3_s(values)), ((0, 0), (0, len(leaks)))), (2, 1)
    )
    draws[0, cut.leak_node] = [leak["rate_kg_s"] / model.density_kg_m3 for leak in leaks]
    head, sound = solve_steady(cut.network, nodes, np.tile(heads_m, (2, 1)), draws).head_m
    unit = "m"
    if model.site.is_gas:
        head, sound = (
            np.sqrt(2 * GAS_REFERENCE_PA * model.pa_per_m * np.maximum([head, sound], 0)) / 1e5
        )
        unit = "bar"
    along_m = shortest_paths(cut.network, cut.network.length_m, int(nodes[heads_m.argmax()]))
    ends = np.array([cut.network.start, cut.network.end])

    def draw(figure: Figure) -> None:
        labels = (
            f"{'Pressure' if model.site.is_gas else 'Head'} [{unit}]",
            f"Against no leak [{unit}]",
        )
        for axes, series, label in zip(
            figure.subplots(1, 2), (head, head - sound), labels, strict=True
        ):
            axes.plot(along_m[ends], series[ends], color=SOUND)
            axes.plot(along_m[nodes], series[nodes], "o", color=INK, ms=5)
            axes.plot(
                along_m[cut.leak_node], series[cut.leak_node], "X", color=LEAK, ms=10, mec="white"
            )
            axes.set(xlabel="Distance from the inlet [m]", ylabel=label)

    caption = "The modelled profile. On the right, less the leak-free one: the kink is the leak."
    return picture(caption, (9.5, 2.6), draw)
