"""Find routes that disagree with the rest of the site file."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from leakflow.schemas.phrases import counted
from leakflow.schemas.routes import Route, distances_along_m
from leakflow.schemas.site import Pipe, Site

# These are engineering judgement. Fittings and the curves that a drawn line cuts make a pipe a
# percent or so longer than its route. A position may be out by as much as the lengths differ.
_LENGTH_SHARE, _LENGTH_M = 0.03, 10.0
# A node's coordinates may be those of its building, and not of the pipe's end.
_END_SHARE, _END_M = 0.05, 100.0
# The depth of a pipe, plus the error of a terrain model, changes by less than this along the pipe.
_RISE_M = 10.0
_MOST_LISTED = 10


def route_mistakes(site: Site) -> list[str]:
    """Return each disagreement with its cure. Many of one kind are counted, and not all listed."""
    by_kind = defaultdict[str, list[str]](list)
    for name, pipe in site.pipes.items():
        if route := pipe.route:
            of_file = f" ({route.file})" if route.file else ""
            for kind, text in _disagreements(route, pipe, site):
                by_kind[kind].append(f"pipes.{name}.route{of_file}: {text}")
    listed = []
    for kind, found in by_kind.items():
        listed += found[:_MOST_LISTED]
        if len(found) > _MOST_LISTED:
            rest = counted(len(found) - _MOST_LISTED, "more route")
            listed.append(f"The same holds for the {kind} of {rest}.")
    return listed


def _disagreements(route: Route, pipe: Pipe, site: Site) -> Iterator[tuple[str, str]]:
    if text := _wrong_length(route, pipe):
        yield "length", text
    turn = "reverse the order of its points"
    if route.file:
        turn = "set or remove reversed = true in route = { file = ..., reversed = true }"
    start, end = site.nodes[pipe.from_node], site.nodes[pipe.to_node]
    for name, node, point in ((pipe.from_node, start, 0), (pipe.to_node, end, -1)):
        if route.lon and node.lon is not None and node.lat is not None:
            lon, lat = np.array([[node.lon, route.lon[point]], [node.lat, route.lat[point]]])
            if (gap_m := distances_along_m(lon, lat)[-1]) > max(_END_M, _END_SHARE * pipe.length_m):
                yield (
                    "ends",
                    f"it ends {gap_m:,.0f} m from node {name}; check the node's lon and lat, and "
                    f"that the route has longitude first. If it runs the other way, {turn}.",
                )
                return
    if route.elevation_m:
        rise_m = route.elevation_m[-1] - route.elevation_m[0]
        drawn_m = end.elevation_m - start.elevation_m
        if abs(rise_m - drawn_m) > _RISE_M:
            cure = "check that both are in metres, and the nodes' elevation_m"
            if abs(rise_m + drawn_m) <= _RISE_M:
                cure = f"it seems to run the other way, so {turn}"
            yield (
                "elevations",
                f"its elevation changes by {rise_m:+,.0f} m from {pipe.from_node} to "
                f"{pipe.to_node}, but that of the nodes by {drawn_m:+,.0f} m; {cure}.",
            )


def _wrong_length(route: Route, pipe: Pipe) -> str | None:
    """Compare `length_m` with the route's chainage, and with the length of its course."""
    steps_m = {"chainage covers": np.diff(route.chainage_m)} if route.chainage_m else {}
    if route.lon:
        along_m = distances_along_m(np.array(route.lon), np.array(route.lat))
        steps_m["course is"] = np.diff(along_m)
    allowed_m = max(_LENGTH_M, _LENGTH_SHARE * pipe.length_m)
    for what, level_m in steps_m.items():
        flat_m = np.abs(level_m).sum()
        sloping_m = np.hypot(level_m, np.diff(route.elevation_m or 0 * route.along_m)).sum()
        if not flat_m - allowed_m <= pipe.length_m <= sloping_m + allowed_m:
            cure = "correct length_m, or give the route of this pipe alone"
            if what == "course is" and flat_m > 100 * pipe.length_m:
                cure = "its coordinates seem not to be in degrees; export it in WGS 84 (EPSG:4326)"
            elif what == "course is":
                cure += ", in degrees with longitude first"
            return (
                f"its {what} {flat_m:,.0f} m in length, but length_m is "
                f"{pipe.length_m:,.0f}; {cure}."
            )
    return None
