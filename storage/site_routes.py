"""Put the points of a site's route files into its pipes, each running from `from` to `to`."""

from collections import Counter
from pathlib import Path

import numpy as np

from leakflow.schemas.errors import InputError
from leakflow.schemas.routes import Route, distances_along_m
from leakflow.schemas.site import Pipe, Site
from leakflow.storage.route_files import RouteFile


def with_routes(site: Site, site_file: Path) -> Site:
    """Return the site with its route files read. Raise InputError if any of them is wrong.

    Pipes in series that name the same line share it, in proportion to their lengths.
    """
    files, sharing, pipes = dict[str, RouteFile](), dict[Route, dict[str, Pipe]](), {**site.pipes}
    name = ""
    try:
        for name, pipe in site.pipes.items():
            if (named := pipe.route) and named.file and not (named.lon or named.chainage_m):
                if named.file not in files:
                    files[named.file] = RouteFile(site_file.parent / named.file)
                names = files[named.file].names
                # In a file that names lines after pipes, every pipe must have a line of its own.
                if not named.line and (name in names or (len(names) > 1 and names & pipes.keys())):
                    named = named.model_copy(update={"line": name})
                sharing.setdefault(named, {})[name] = pipe
        for named, group in sharing.items():
            name = next(iter(group))
            whole = files[named.file or ""].route(named.line)
            whole = whole.model_copy(update={"file": named.file})
            for own, route in _shared_out(whole, group, site, named.reversed).items():
                pipes[own] = pipes[own].model_copy(update={"route": route})
    except InputError as error:
        raise InputError(f"{site_file}: pipes.{name}.route: {error}") from None
    return site.model_copy(update={"pipes": pipes}) if sharing else site


def _shared_out(
    line: Route, pipes: dict[str, Pipe], site: Site, is_reversed: bool | None
) -> dict[str, Route]:
    """Return each pipe's part of a line."""
    at_m = _node_distances_m(pipes, line)
    fractions = {node: at / max(at_m.values()) for node, at in at_m.items()}
    if _runs_backwards(line, fractions, site) if is_reversed is None else is_reversed:
        fractions = {node: 1 - fraction for node, fraction in fractions.items()}
    return {
        name: line.part(fractions[p.from_node], fractions[p.to_node]) for name, p in pipes.items()
    }


def _node_distances_m(pipes: dict[str, Pipe], line: Route) -> dict[str, float]:
    """Return each node's distance along pipes in series, in the direction of the first pipe."""
    first, *others = pipes.values()
    at_m = {first.from_node: 0.0, first.to_node: first.length_m}
    meeting = Counter(node for p in pipes.values() for node in (p.from_node, p.to_node))
    for node, sign in ((first.to_node, 1), (first.from_node, -1)):
        while following := next((p for p in others if node in (p.from_node, p.to_node)), None):
            others.remove(following)
            beyond = following.to_node if following.from_node == node else following.from_node
            at_m[beyond], node = at_m[node] + sign * following.length_m, beyond
    if others or max(meeting.values()) > 2 or len(meeting) <= len(pipes):
        raise InputError(
            f"pipes {', '.join([*pipes][:5])} share one line of {line.file}, but are not joined "
            "end to end; give each pipe a line of its own, named after the pipe"
        )
    start_m = min(at_m.values())
    return {node: distance_m - start_m for node, distance_m in at_m.items()}


def _runs_backwards(line: Route, fractions: dict[str, float], site: Site) -> bool:
    """Whether the nodes' coordinates fit the line better when it is turned round."""
    misses_m = np.zeros(2)
    for name, fraction in fractions.items():
        node = site.nodes[name]
        if line.lon and node.lon is not None and node.lat is not None:
            ends = line.part(fraction, 1 - fraction)
            for way in (0, -1):
                lon, lat = np.array([[node.lon, ends.lon[way]], [node.lat, ends.lat[way]]])
                misses_m[way] += distances_along_m(lon, lat)[-1]
    return bool(misses_m[1] < misses_m[0])
