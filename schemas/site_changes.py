"""A site that changes: what its file must satisfy, and the one layout on which it is modelled."""

import math
from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Any

from leakflow.schemas.errors import suggest
from leakflow.schemas.lifetimes import Span, flow_is_zero, hull, lifetimes, successions

if TYPE_CHECKING:
    from leakflow.schemas.site import Period, Site

_TABLES = ("nodes", "pipes", "pumps", "valves", "sensors")


def span_of(period: "Period") -> Span:
    """Return a baseline's or a works' time."""
    return Span(period.start.timestamp(), period.end.timestamp())


def change_contradictions(site: "Site") -> Iterator[str]:
    """Yield what is wrong in `checks`, `[[works]]`, `since` and `until`, each with its cure."""
    for name, sensor in site.sensors.items():
        if sensor.checks is None:
            continue
        key, others = f"sensors.{name}.checks", [other for other in site.sensors if other != name]
        if sensor.checks not in others:
            cure = suggest(sensor.checks, others)
            yield f"{key}: there is no other sensor '{sensor.checks}'; {cure}"
        elif (main := site.sensors[sensor.checks]).checks:
            yield f"{key}: '{sensor.checks}' is a check meter too; name the meter that it checks"
        elif (main.measures, main.node, main.pipe) != (sensor.measures, sensor.node, sensor.pipe):
            yield (
                f"{key}: a check meter stands in series with '{sensor.checks}'; "
                "give both the same measures, node and pipe"
            )
    for number, works in enumerate(site.works, start=1):
        for kind, known in (("sensor", site.sensors), ("pipe", site.pipes)):
            for name in getattr(works, f"{kind}s"):
                if name not in known:
                    cure = suggest(name, known)
                    yield f"works[{number}].{kind}s: there is no {kind} '{name}'; {cure}"
    if site.is_dated or site.works:
        yield from _impossible_times(site)


def _impossible_times(site: "Site") -> Iterator[str]:
    lives = lifetimes(site)
    for key, life in lives.items():
        if life.is_empty:
            yield f"{key}: it never exists together with what it is on; check since and until"
    changes = [(key, edge_s) for key, life in lives.items() for edge_s in life.edges_s]
    changes += [
        (f"works[{number}]", works.end.timestamp())
        for number, works in enumerate(site.works, start=1)
        if works.sensors or works.pipes
    ]
    for baseline in map(span_of, site.baseline):
        for key, at_s in changes:
            if baseline.start_s < at_s < baseline.end_s:
                yield (
                    f"{key}: it changes the site at {_local(at_s, site)}, inside a baseline; "
                    "end the baseline by then, or start it afterwards"
                )
        for first, members in successions(site).items():
            is_read = any(life.holds(baseline.start_s) for life in members.values())
            if site.sensors[first].is_end_meter and not (
                is_read or flow_is_zero(site, lives, members, baseline.start_s)
            ):
                node = site.sensors[first].node
                yield (
                    f"sensors.{first}: no meter at node '{node}' is in service in the baseline "
                    f"from {_local(baseline.start_s, site)}; move the baseline or, if nothing "
                    f"flowed there then, give nodes.{node} the same since or until"
                )


def _local(moment_s: float, site: "Site") -> str:
    return f"{datetime.fromtimestamp(moment_s, site.zone):%Y-%m-%d %H:%M %Z}"


def modelled_layout(site: "Site") -> "Site":
    """Return the site as one network that serves for its whole history.

    Sensors that follow one another become one sensor, with the first one's name. A link that was
    removed is left out if other links have taken its place. A meter in the line is kept only if
    every baseline has it and it is still there, because it must close two balances all the time.
    """
    if not site.is_dated:
        return site
    lives, sensors, chains = lifetimes(site), {}, successions(site)
    first_of = {name: first for first, members in chains.items() for name in members}
    watched_s = min((period.start.timestamp() for period in site.baseline), default=-math.inf)
    for first, members in chains.items():
        sensor, life = site.sensors[first], hull(members.values())
        if sensor.pipe and (life.start_s > watched_s or life.end_s < math.inf):
            continue
        update: dict[str, Any] = {"checks": first_of.get(sensor.checks or "")}
        limits = {(s.unit, s.range, s.cut_off) for s in map(site.sensors.__getitem__, members)}
        if len(limits) > 1:  # they are then inferred from the readings
            update |= {"range": None, "cut_off": None}
        sensors[first] = sensor.model_copy(update=update)
    sensors = {name: s for name, s in sensors.items() if s.checks is None or s.checks in sensors}
    site = site.model_copy(update={"sensors": sensors})
    for key in site.links():
        if lives[key].end_s < math.inf:
            site = _without_link(site, *key.split(".", 1))
    return site


def _without_link(site: "Site", table: str, name: str) -> "Site":
    """Return the site without a link, unless a sensor, a tank or a customer is then cut off."""
    rest = site.model_copy(
        update={table: {k: v for k, v in getattr(site, table).items() if k != name}}
    )
    needed = [sensor.node for sensor in site.sensors.values()]
    needed += [k for k, n in site.nodes.items() if n.gives_head or n.tank_area_m2 or n.demand_m3_s]
    reached = rest.reachable_from(needed[0]) if needed else set()
    is_measured = any(name in (s.pipe, s.device) for s in site.sensors.values())
    update = {
        links: {k: link for k, link in getattr(rest, links).items() if link.from_node in reached}
        for links in ("pipes", "pumps", "valves")
    }
    if is_measured or not reached.issuperset(needed) or not update["pipes"]:
        return site
    return rest.model_copy(
        update=update | {"nodes": {k: n for k, n in site.nodes.items() if k in reached}}
    )


def without_changes(site: "Site") -> "Site":
    """Return the modelled layout without dates, works and check meters, for a simulation."""
    site = modelled_layout(site)
    undated = {"since": None, "until": None}
    update: dict[str, Any] = {
        table: {
            name: part.model_copy(update=undated) for name, part in getattr(site, table).items()
        }
        for table in _TABLES
    }
    update["sensors"] = {name: s for name, s in update["sensors"].items() if not s.checks}
    return site.model_copy(update=update | {"works": ()})


def lasting_settings(site: "Site") -> list[Any]:
    """Return, as plain data, the settings that affect the analysis of all days alike."""
    undated = {table: {"__all__": {"since", "until", "column"}} for table in _TABLES}
    undated["pipes"]["__all__"] |= {"route", "vertices"}  # only a route's elevations count
    excluded: dict[str, Any] = {"alerts": True, "archive": True, "works": True, **undated}
    layout = modelled_layout(site).model_dump(mode="json", exclude=excluded)
    for name, drawn in layout["pipes"].items():
        pipe = site.pipes[name]
        if pipe.route and (profile := pipe.route.profile(pipe.length_m)):
            drawn["profile"] = profile
    return [layout, sorted({pipe for works in site.works for pipe in works.pipes})]


def dated_settings(site: "Site") -> list[tuple[float, Any]]:
    """Return the settings that `lasting_settings` omits, each with the time it takes effect."""
    dated: list[tuple[float, Any]] = []
    for works in site.works:
        dated += [(works.start.timestamp(), ["works start", works.sensors])]
        dated += [(works.end.timestamp(), ["works end", works.sensors, works.pipes])]
    if site.is_dated:
        chains = successions(site).values()
        succeeded = {f"sensors.{name}" for members in chains for name in [*members][:-1]}
        first = {f"sensors.{next(iter(members))}" for members in chains}
        for key, life in lifetimes(site).items():
            if life.start_s > -math.inf:
                # A part that starts later joins the layout of the earlier days too, marked as
                # absent. A sensor that succeeds another adds nothing to that layout.
                is_successor = key.startswith("sensors.") and key not in first
                if not is_successor:
                    dated.append((-math.inf, [key, "absent"]))
                dated += [(life.start_s, [key, "since"])]
            if life.end_s < math.inf:
                dated += [(life.end_s, [key, "until", key in succeeded])]
    return sorted(dated, key=lambda setting: (setting[0], str(setting[1])))
