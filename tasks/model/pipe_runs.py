"""Pipes in series, taken together, so that no result depends on how a line was cut into pipes.

A main without a route has a node at every summit and dip, so it may be drawn as hundreds of short
pipes. Where like pipes meet at a node that holds nothing else, the model treats them as one pipe,
a run, which follows the elevations of those nodes. Results are then put back on the drawn pipes.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from leakflow.schemas.site import Pipe, Site
from leakflow.tasks.hydraulics.numerics import Floats

_DEFAULT_FRICTION_UNCERTAINTY = Pipe.model_fields["friction_uncertainty"].default


@dataclass(frozen=True)
class PipeRun:
    """Drawn pipes in series. Distances count from the first node."""

    pipes: tuple[str, ...]
    nodes: tuple[str, ...]  # in order, with both ends
    edges_m: Floats  # the distance of each node
    is_forward: tuple[bool, ...]  # by pipe: whether it is drawn away from the first node

    @property
    def length_m(self) -> float:
        return float(self.edges_m[-1])

    def distance_m(self, pipe: str, position_m: float) -> float:
        """Return the distance along the run of a position, which counts from its pipe's `from`."""
        index = self.pipes.index(pipe)
        if self.is_forward[index]:
            return float(self.edges_m[index] + position_m)
        return float(self.edges_m[index + 1] - position_m)

    def position_m(self, index: int, distance_m: float) -> float:
        """Return a distance along the run as a position on one pipe. It may lie beyond its ends."""
        if self.is_forward[index]:
            return float(distance_m - self.edges_m[index])
        return float(self.edges_m[index + 1] - distance_m)

    def index_at(self, distance_m: float) -> int:
        """Return the index of the pipe at a distance along the run."""
        return int(np.searchsorted(self.edges_m[1:-1], distance_m))

    def elevations(self, site: Site) -> tuple[Floats, Floats]:
        """Return the distance [m] and the elevation [m] of each node and route point, in order."""
        distances_m, elevations_m = [0.0], [site.nodes[self.nodes[0]].elevation_m]
        for index, name in enumerate(self.pipes):
            inner = pipe_elevations(site, name)[1:-1][:: 1 if self.is_forward[index] else -1]
            distances_m += [self.distance_m(name, position_m) for position_m, _ in inner]
            distances_m.append(self.edges_m[index + 1])
            elevations_m += [elevation_m for _, elevation_m in inner]
            elevations_m.append(site.nodes[self.nodes[index + 1]].elevation_m)
        return np.array(distances_m, float), np.array(elevations_m, float)


def pipe_elevations(site: Site, name: str) -> list[tuple[float, float]]:
    """Return (position [m], elevation [m]) along a pipe: at its ends, and at its route's points.

    A route often gives the ground's level, or has another datum. Its elevations are therefore
    shifted to meet those of the pipe's nodes, by an amount that is linear between the two.
    """
    pipe = site.pipes[name]
    start_m, end_m = (site.nodes[node].elevation_m for node in (pipe.from_node, pipe.to_node))
    if not (points := pipe.route and pipe.route.profile(pipe.length_m)):
        return [(0.0, start_m), (pipe.length_m, end_m)]
    start_m, end_m = start_m - points[0][1], end_m - points[-1][1]
    return [
        (at_m, z_m + start_m + (end_m - start_m) * at_m / pipe.length_m) for at_m, z_m in points
    ]


def pipes_in_series(site: Site, can_join: Callable[[str, Pipe, Pipe], bool]) -> list[PipeRun]:
    """Return all pipes as runs, which pass the nodes where just two pipes meet and `can_join`."""
    meeting: defaultdict[str, list[str]] = defaultdict(list)
    for name, pipe in site.pipes.items():
        meeting[pipe.from_node].append(name)
        meeting[pipe.to_node].append(name)
    for device in site.devices.values():
        meeting[device.from_node] = meeting[device.to_node] = []

    def extend(pipes: list[str], nodes: list[str]) -> None:
        while len(pair := meeting[nodes[-1]]) == 2:
            name = pair[pair[0] == pipes[-1]]
            following = site.pipes[name]
            beyond = following.to_node if following.from_node == nodes[-1] else following.from_node
            # A run must not close into a ring, since a pipe needs two different ends.
            if name in taken or beyond == nodes[0]:
                return
            if not can_join(nodes[-1], site.pipes[pipes[-1]], following):
                return
            pipes.append(name)
            nodes.append(beyond)

    runs, taken = list[PipeRun](), set[str]()
    for name, pipe in site.pipes.items():
        if name not in taken:
            pipes, nodes = [name], [pipe.to_node, pipe.from_node]
            extend(pipes, nodes)
            pipes, nodes = pipes[::-1], nodes[::-1]
            extend(pipes, nodes)
            taken.update(pipes)
            drawn = [site.pipes[one] for one in pipes]
            edges_m = np.cumsum([0.0, *(one.length_m for one in drawn)])
            forward = (one.from_node == node for one, node in zip(drawn, nodes, strict=False))
            runs.append(PipeRun((*pipes,), (*nodes,), edges_m, (*forward,)))
    return runs


def single_pipes(site: Site) -> list[PipeRun]:
    """Return each pipe as a run of its own."""
    return pipes_in_series(site, lambda *_: False)


def uniform_runs(site: Site) -> list[PipeRun]:
    """Return the runs of like pipes between the nodes at which something is measured or flows.

    A pipe with a `friction_uncertainty` of its own stays apart, so that its friction can differ.
    So does a pipe that has dates of its own or is named in works.
    """
    occupied = {sensor.node for sensor in site.sensors.values()}
    occupied |= {
        k for k, n in site.nodes.items() if n.gives_head or n.tank_area_m2 or n.demand_m3_s
    }
    for name in {name for works in site.works for name in works.pipes} & site.pipes.keys():
        occupied |= {site.pipes[name].from_node, site.pipes[name].to_node}

    def can_join(node: str, pipe: Pipe, other: Pipe) -> bool:
        return (
            node not in occupied
            and (pipe.since, pipe.until) == (other.since, other.until)
            and pipe.diameter_m == other.diameter_m
            and pipe.roughness_m == other.roughness_m
            and pipe.wave_speed_m_s == other.wave_speed_m_s
            and pipe.friction_uncertainty == _DEFAULT_FRICTION_UNCERTAINTY
            and other.friction_uncertainty == _DEFAULT_FRICTION_UNCERTAINTY
        )

    return pipes_in_series(site, can_join)


def site_of_runs(site: Site, runs: list[PipeRun]) -> Site:
    """Return the site with each run as one pipe, under the name of the run's first pipe."""
    pipes = {
        run.pipes[0]: site.pipes[run.pipes[0]].model_copy(
            update={"from_node": run.nodes[0], "to_node": run.nodes[-1], "length_m": run.length_m}
            | ({"route": None, "vertices": ()} if len(run.pipes) > 1 else {})
        )
        for run in runs
    }
    inner = {node for run in runs for node in run.nodes[1:-1]}
    nodes = {name: node for name, node in site.nodes.items() if name not in inner}
    return site.model_copy(update={"pipes": pipes, "nodes": nodes})
