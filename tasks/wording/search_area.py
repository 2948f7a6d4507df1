"""A leak's position and search area in words."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import polars as pl

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.network import shortest_paths
from leakflow.tasks.model.pipeline import build_model

Row = Mapping[str, Any]

_NAMED_PIPES = 3
_ROUNDING_M = 1e-3


def area_of(leak: Row, site: Site, search_areas: pl.DataFrame | None) -> list[Row]:
    """Return the parts of a placed leak's search area. Failing those, its interval stands in."""
    if search_areas is not None:
        parts: list[Row] = [*search_areas.filter(leak_id=leak["leak_id"]).iter_rows(named=True)]
        if parts and all(part["pipe"] in site.pipes for part in parts):
            return parts
    return [
        {"pipe": leak["pipe"], "from_m": leak["position_low_m"], "to_m": leak["position_high_m"]}
    ]


def distance_along(position_m: float, pipe_name: str, site: Site) -> str:
    """Return a position as a distance from its pipe's `from` node."""
    return f"{_metres(position_m, site)} m from {site.pipes[pipe_name].from_node}"


def describe_place(leak: Row, site: Site, search_areas: pl.DataFrame | None) -> str:
    """Return where a placed leak most likely is, and the whole of its 95% search area."""
    best = f"on pipe {leak['pipe']}, {distance_along(leak['position_m'], leak['pipe'], site)}"
    if leak["method"] == "operator":
        return f"{best} (as found on site)"
    parts = area_of(leak, site, search_areas)
    inlet, from_inlet_m = _distances_from_inlet(site)

    def along_m(pipe_name: str, position_m: float) -> float:
        pipe = site.pipes[pipe_name]
        by_start_m = from_inlet_m[pipe.from_node] + position_m
        return min(by_start_m, from_inlet_m[pipe.to_node] + pipe.length_m - position_m)

    spans_m = sorted(
        (*sorted(along_m(p["pipe"], p[e]) for e in ("from_m", "to_m")), p["pipe"]) for p in parts
    )
    length_m = sum(part["to_m"] - part["from_m"] for part in parts)
    if not _is_one_stretch(spans_m, length_m, site):
        likeliest = [p["pipe"] for p in sorted(parts, key=lambda p: -p.get("probability", 1))]
        pipes = ", ".join(likeliest[:_NAMED_PIPES])
        return f"{best} (95%: {_metres(length_m, site)} m of pipe in all, most likely on {pipes})"
    best_m = along_m(leak["pipe"], leak["position_m"])
    if site.pipes[leak["pipe"]].from_node != inlet:
        best += f", which is {_metres(best_m, site)} m along the main from {inlet}"
    over = f", on pipes {spans_m[0][2]} to {spans_m[-1][2]}" * (len(parts) > 1)
    return (
        f"{best} (95%: {_metres(spans_m[0][0], site)} to {_metres(spans_m[-1][1], site)} m{over})"
    )


def _distances_from_inlet(site: Site) -> tuple[str, dict[str, float]]:
    """Return the inlet, and the distance along the pipes from there to each node."""
    model = build_model(site)
    lengths_m = model.network.length_m.copy()
    lengths_m[model.network.devices] = 1e-9  # a pump or valve has no length
    distances_m = shortest_paths(model.network, lengths_m, model.inlet).tolist()
    return [*site.nodes][model.inlet], dict(zip(site.nodes, distances_m, strict=True))


def _is_one_stretch(spans_m: Sequence[tuple[Any, ...]], length_m: float, site: Site) -> bool:
    """Whether spans of distance from the inlet, in order and with their pipes, form one path."""
    for (_, end_m, pipe), (begin_m, _, following) in pairwise(spans_m):
        ends = [
            {site.pipes[name].from_node, site.pipes[name].to_node} for name in (pipe, following)
        ]
        if abs(begin_m - end_m) > _ROUNDING_M or not ends[0] & ends[1]:
            return False
    return bool(abs(spans_m[-1][1] - spans_m[0][0] - length_m) < _ROUNDING_M)


def _metres(distance_m: float, site: Site) -> str:
    """Return a distance in whole metres; on a test rig, in tenths."""
    is_rig = sum(pipe.length_m for pipe in site.pipes.values()) < 500
    return f"{distance_m:,.{int(is_rig)}f}"
