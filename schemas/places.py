"""A position on a pipe as chainage along the main, and as coordinates."""

import heapq
import math
from typing import Any

import polars as pl

from leakflow.schemas.site import Site


class Chainage:
    """Distance along the pipes from the inlet, which runs on through nodes, pumps and valves.

    The inlet is the node of the first inflow meter; without one, the first node. Its chainage is
    zero, unless a route that leads away from it has a surveyed chainage that starts elsewhere.
    """

    def __init__(self, site: Site, inlet: str | None = None) -> None:
        metered = (s.node for s in site.sensors.values() if s.measures == "inflow")
        self.inlet = inlet or next(metered, None) or next(iter(site.nodes), "")
        self._site, self.start_m = site, 0.0
        beside: dict[str, list[tuple[float, str]]] = {}
        for link in site.links().values():
            length_m = getattr(link, "length_m", 0.0)  # a pump or valve has no length
            beside.setdefault(link.from_node, []).append((length_m, link.to_node))
            beside.setdefault(link.to_node, []).append((length_m, link.from_node))
        for pipe in site.pipes.values():
            if (
                pipe.route
                and pipe.route.chainage_m
                and self.inlet in (pipe.from_node, pipe.to_node)
            ):
                surveyed_m = pipe.route.chainage_m[:: 1 if pipe.from_node == self.inlet else -1]
                self.start_m = surveyed_m[0] if surveyed_m[0] < surveyed_m[-1] else 0.0
                break
        self.of_node_m: dict[str, float] = {}
        frontier = [(self.start_m, self.inlet)]
        while frontier:  # Dijkstra's algorithm
            distance_m, node = heapq.heappop(frontier)
            if node not in self.of_node_m:
                self.of_node_m[node] = distance_m
                for length_m, other in beside.get(node, ()):
                    heapq.heappush(frontier, (distance_m + length_m, other))

    def at_m(self, pipe_name: str, position_m: float) -> float:
        """Return the chainage of a position. In a loop, that is by the shorter way round."""
        pipe = self._site.pipes[pipe_name]
        start_m, end_m = (self.of_node_m.get(n, math.inf) for n in (pipe.from_node, pipe.to_node))
        return min(start_m + position_m, end_m + pipe.length_m - position_m)


def chainage_of(site: Site) -> Chainage | None:
    """Return a main's chainage. A district has none, since its streets form no one line."""
    return None if site.is_district else Chainage(site)


def placed_leaks(leaks: pl.DataFrame, site: Site) -> pl.DataFrame:
    """Return `leaks` with the columns `chainage_m`, `lon` and `lat` filled in."""
    return _with_places(leaks, site, {"position_m": ""})


def placed_search_areas(search_areas: pl.DataFrame, site: Site) -> pl.DataFrame:
    """Return `search_areas` with the chainage and the coordinates of each stretch's ends."""
    return _with_places(search_areas, site, {"from_m": "from_", "to_m": "to_"})


def _with_places(table: pl.DataFrame, site: Site, prefixes: dict[str, str]) -> pl.DataFrame:
    chainage = chainage_of(site) if table["pipe"].count() else None

    def place(pipe: str | None, position_m: float | None) -> tuple[Any, ...]:
        if pipe is None or pipe not in site.pipes or position_m is None:
            return None, None, None
        lon_lat = site.lon_lat(pipe, position_m) or (None, None)
        return chainage and chainage.at_m(pipe, position_m), *lon_lat

    for column, prefix in prefixes.items():
        schema = {prefix + name: pl.Float64 for name in ("chainage_m", "lon", "lat")}
        rows = [place(*row) for row in table.select("pipe", column).rows()]
        table = table.with_columns(pl.DataFrame(rows, schema, orient="row"))
    return table
