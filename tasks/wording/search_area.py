"""A leak's position and search area in words."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import polars as pl

from leakflow.schemas.places import Chainage, chainage_of
from leakflow.schemas.site import Site

Row = Mapping[str, Any]

_NAMED_PIPES = 3
_ROUNDING_M = 1e-3


class Span(NamedTuple):
    """An unbroken stretch of a main, by its chainage."""

    from_m: float
    to_m: float
    first_pipe: str
    last_pipe: str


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
    return f"{metres(position_m, site)} m from {site.pipes[pipe_name].from_node}"


def describe_place(leak: Row, site: Site, search_areas: pl.DataFrame | None) -> str:
    """Return where a placed leak most likely is, and the whole of its 95% search area."""
    best = f"on pipe {leak['pipe']}, {distance_along(leak['position_m'], leak['pipe'], site)}"
    parts, chainage = area_of(leak, site, search_areas), chainage_of(site)
    if chainage and (chainage.start_m or site.pipes[leak["pipe"]].from_node != chainage.inlet):
        best += f", which is {_along_main(leak['pipe'], leak['position_m'], chainage, site)}"
    if leak["method"] == "operator":
        return f"{best} (as found on site)"
    length = metres(_length_m(parts), site)
    if not chainage:  # a district's readings point to some streets, and not to a metre of pipe
        stretches = f", in {len(parts):,} stretches" * (len(parts) > 1)
        return f"most likely on pipe {leak['pipe']} (95%: {length} m of pipe{stretches})"
    if not (span := span_of(parts, chainage, site)):
        pipes = ", ".join(part["pipe"] for part in _by_probability(parts)[:_NAMED_PIPES])
        return f"{best} (95%: {length} m of pipe in all, most likely on {pipes})"
    over = f", on pipes {span.first_pipe} to {span.last_pipe}" * (len(parts) > 1)
    return f"{best} (95%: {metres(span.from_m, site)} to {metres(span.to_m, site)} m{over})"


def _along_main(pipe_name: str, position_m: float, chainage: Chainage, site: Site) -> str:
    """Return a position as its chainage."""
    distance = metres(chainage.at_m(pipe_name, position_m), site)
    if chainage.start_m:
        return f"at chainage {distance} m"
    return f"{distance} m along the main from {chainage.inlet}"


def _by_probability(parts: Sequence[Row]) -> list[Row]:
    """Return the parts of a search area, the most probable first."""
    return sorted(parts, key=lambda part: -part.get("probability", 1))


def _length_m(parts: Sequence[Row]) -> float:
    """Return the length of pipe in a search area."""
    return float(sum(part["to_m"] - part["from_m"] for part in parts))


def span_of(parts: Sequence[Row], chainage: Chainage, site: Site) -> Span | None:
    """Return a search area as a range of chainage; None unless it is one unbroken stretch."""
    spans_m: list[tuple[Any, ...]] = sorted(
        (*sorted(chainage.at_m(p["pipe"], p[end]) for end in ("from_m", "to_m")), p["pipe"])
        for p in parts
    )
    if not _is_one_stretch(spans_m, _length_m(parts), site):
        return None
    return Span(spans_m[0][0], spans_m[-1][1], spans_m[0][2], spans_m[-1][2])


def _is_one_stretch(spans_m: Sequence[tuple[Any, ...]], length_m: float, site: Site) -> bool:
    """Whether spans of distance from the inlet, in order and with their pipes, form one path."""
    for (_, end_m, pipe), (begin_m, _, following) in pairwise(spans_m):
        ends = [
            {site.pipes[name].from_node, site.pipes[name].to_node} for name in (pipe, following)
        ]
        if abs(begin_m - end_m) > _ROUNDING_M or not ends[0] & ends[1]:
            return False
    return bool(abs(spans_m[-1][1] - spans_m[0][0] - length_m) < _ROUNDING_M)


def metres(distance_m: float, site: Site) -> str:
    """Return a distance in whole metres; on a test rig, in tenths."""
    is_rig = all(total_m < 500 for total_m in accumulate(p.length_m for p in site.pipes.values()))
    return f"{distance_m:,.{int(is_rig)}f}"
