"""The top of a site's page: what to do, what to beware of, and where each open leak is."""

import shlex
from urllib.parse import quote

from leakflow.schemas.places import chainage_of
from leakflow.schemas.routes import has_course
from leakflow.schemas.units import DAY_S
from leakflow.tasks.reporting.map_files import map_path, openstreetmap_url
from leakflow.tasks.reporting.network_map import SiteMaps
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.reporting.sections import (
    Bullets,
    Command,
    Facts,
    Link,
    PageSection,
    Swatch,
    Table,
    Text,
    table_of,
)
from leakflow.tasks.reporting.stretches import SHADE_COLOURS, Stretch, stretches_of
from leakflow.tasks.wording.results import (
    describe_blind_spots,
    describe_disagreement,
    describe_fault,
    describe_friction,
    describe_loss,
    describe_rate,
    local_time,
)
from leakflow.tasks.wording.search_area import area_of, distance_along, metres, span_of
from leakflow.tasks.wording.site_units import amount_in_site_units, flow_in_site_units

LEAKS_IN_FULL = 5
_FIRST_STRETCHES = 10  # the others are folded away
_MOST_STRETCHES = 1000  # the table `search_areas` and the map files have them all
_NAMED_PIPES = 3
_MOST_FAULTS = 5


def crew_sections(results: SiteResults) -> list[PageSection]:
    """Return the sections that tell a crew what to do, and where."""
    leaks, maps = results.open_leaks, SiteMaps(results) if results.site.pipes else None
    # A district that is known only by its inflow may be drawn as a single pipe, which is no map.
    is_mapped = maps and (len(results.site.pipes) > 1 or chainage_of(results.site))
    is_placed = any(leak["pipe"] for leak in leaks)
    return [
        PageSection("What to do", [Bullets(_actions(results), is_numbered=True)]),
        PageSection("Warnings", [Bullets(_warnings(results))], tone="warning"),
        PageSection(
            "Where" if is_placed else "The network", [maps.overview()] if maps and is_mapped else []
        ),
        *(
            PageSection(_title(number, results), _leak_parts(leak, results, maps))
            for number, leak in enumerate(leaks[:LEAKS_IN_FULL], start=1)
        ),
    ]


def _title(number: int, results: SiteResults) -> str:
    leak_id = results.open_leaks[number - 1]["leak_id"]
    return f"Leak {number}: {leak_id}" if len(results.open_leaks) > 1 else f"Leak {leak_id}"


def _actions(results: SiteResults) -> list[Text]:
    site, leaks, actions = results.site, results.open_leaks, list[Text]()
    for number, leak in enumerate(leaks, start=1):
        which = f"Leak {number}, of {describe_rate(leak, site)}. " * (len(leaks) > 1)
        words = " ".join(filter(None, [which + _search(leak, results), leak["note"]]))
        actions.append([words, *_map_link(leak, results, "Open in OpenStreetMap")])
    if unjudged := [leak for leak in leaks if not leak.get("resolution")]:
        leak_id = shlex.quote(unjudged[0]["leak_id"]) if len(leaks) == 1 else "LEAK_ID"
        command = Command(f"leakflow resolve {leak_id} --as repaired")
        actions.append(["Afterwards, record it as confirmed, repaired or false-alarm:", command])
    running = [fault for fault in results.rows("sensor_faults") if fault["end"] is None]
    for fault in running[-_MOST_FAULTS:]:
        what = f"Check {' and '.join(fault['suspects']) or 'the line'}."
        actions.append(" ".join(filter(None, [what, describe_fault(fault, site), fault["note"]])))
    if results.errors:
        actions.append("Put right what stopped the latest run, and run it again.")
    return actions


def _search(leak: Row, results: SiteResults) -> str:
    """Return where to look for a leak, as an instruction."""
    site, chainage = results.site, chainage_of(results.site)
    if leak.get("resolution") == "repaired":
        return "Check the repair, since the latest readings still show the leak."
    if leak["pipe"] not in site.pipes:
        where = f"section {leak['section']}" if leak.get("section") else "the whole site"
        return f"Search {where}."
    if not (stretches := stretches_of(leak, results)):
        place = distance_along(leak["position_m"], leak["pipe"], site)
        return f"Repair the leak on pipe {leak['pipe']}, {place}."
    length = metres(sum(stretch.length_m for stretch in stretches), site)
    parts = area_of(leak, site, results.tables.get("search_areas"))
    if chainage and (span := span_of(parts, chainage, site)):
        best = metres(chainage.at_m(leak["pipe"], leak["position_m"]), site)
        pipes = f"pipe {span.first_pipe}"
        if len(stretches) > 1:
            pipes = f"pipes {span.first_pipe} to {span.last_pipe}"
        return (
            f"Search {length} m of {pipes}, from chainage {metres(span.from_m, site)} to "
            f"{metres(span.to_m, site)} m. Start at {best} m."
        )
    first = ", ".join(stretch.pipe for stretch in stretches[:_NAMED_PIPES])
    if len(stretches) == 1:
        return f"Search {length} m of pipe {first}."
    return f"Search {length} m of pipe, in {len(stretches):,} stretches. Start with {first}."


def _map_link(leak: Row, results: SiteResults, text: str) -> list[Link]:
    point = results.site.lon_lat(leak["pipe"], leak["position_m"])
    return [Link(text, openstreetmap_url(*point))] if point else []


def _warnings(results: SiteResults) -> list[Text]:
    """Return all that the command's summary warns of, apart from the leaks and faults."""
    site, tables = results.site, results.tables
    lines = [*results.errors, *results.warnings, *describe_disagreement(tables, site)]
    lines += describe_blind_spots(site, tables.get("baselines"))
    lines += describe_friction(tables.get("friction"), site)
    for last in results.rows("days")[-1:]:
        if last["note"] and last["status"] not in ("clear", "baseline"):
            lines.append(f"Not assessed in full on {last['day']}: {last['note']}")
    plain = (line.removeprefix("Warning: ") for line in lines)
    return [*dict.fromkeys(line for line in plain if line not in results.headline.sentence)]


def _leak_parts(
    leak: Row, results: SiteResults, maps: SiteMaps | None
) -> list[Facts | Table | None]:
    facts = Facts(_facts(leak, results), maps.close_view(leak) if maps else None)
    return [facts, _stretch_table(stretches_of(leak, results), results)]


def _facts(leak: Row, results: SiteResults) -> list[tuple[str, Text]]:
    site, rate = results.site, describe_rate(leak, results.site)
    facts: dict[str, Text | None] = {
        "Rate": f"{rate}, or {amount_in_site_units(leak['rate_kg_s'] * DAY_S, site)} a day",
        "Lost so far": describe_loss(leak, site),
    }
    if leak["onset"]:
        before = "before " * bool(leak.get("is_older_than_archive"))
        facts["Began"] = before + local_time(leak["onset"], site)
        facts["Trend"] = _trend(leak.get("growth_kg_s_per_day"), results)
    facts |= {"Detected": local_time(leak["detected_at"], site), "Section": leak.get("section")}
    if (pipe := leak["pipe"]) in site.pipes:
        name = "Found on" if leak["method"] == "operator" else "Likeliest place"
        facts[name] = f"{pipe}, {distance_along(leak['position_m'], pipe, site)}"
        if chainage := chainage_of(site):
            origin = "" if chainage.start_m else f" from {chainage.inlet}"
            facts["Chainage"] = f"{metres(chainage.at_m(pipe, leak['position_m']), site)} m{origin}"
    if point := site.lon_lat(pipe, leak["position_m"]):
        caveat = "" if has_course(site.pipes[pipe]) else " (if the pipe runs straight)"
        facts["Lat, lon"] = f"{point[1]:.5f}, {point[0]:.5f}{caveat}"
        facts["Maps"] = [
            *_map_link(leak, results, "OpenStreetMap"),
            Link("KML", "../" + quote(map_path(site, "kml"))),
            Link("GeoJSON", "../" + quote(map_path(site, "geojson"))),
        ]
    facts |= {"Verdict": leak.get("resolution"), "Operator's note": leak.get("resolution_note")}
    return [(name, text) for name, text in facts.items() if text]


def _trend(growth_kg_s_per_day: float | None, results: SiteResults) -> str:
    if not growth_kg_s_per_day:
        return "not yet known" if growth_kg_s_per_day is None else "not growing"
    pace = flow_in_site_units(abs(growth_kg_s_per_day), results.site)
    return f"{'GROWING' if growth_kg_s_per_day > 0 else 'shrinking'}, by about {pace} a day"


def _stretch_table(stretches: list[Stretch], results: SiteResults) -> Table | None:
    site, chainage, is_several = results.site, chainage_of(results.site), len(stretches) > 1

    def row(stretch: Stretch) -> list[Text | None]:
        ends_m, pipe = (stretch.from_m, stretch.to_m), site.pipes[stretch.pipe]
        along_m = sorted(chainage.at_m(stretch.pipe, at_m) for at_m in ends_m) if chainage else ()
        on_pipe = f"{' to '.join(metres(at_m, site) for at_m in ends_m)} m from {pipe.from_node}"
        if stretch.length_m >= 0.999 * pipe.length_m:
            on_pipe = f"{pipe.from_node} to {pipe.to_node}"
        point = site.lon_lat(stretch.pipe, sum(ends_m) / 2)
        name = Link(stretch.pipe, openstreetmap_url(*point)) if point else stretch.pipe
        return [
            [Swatch(SHADE_COLOURS[stretch.shade]), name] if is_several else [name],
            on_pipe,
            " to ".join(metres(at_m, site) for at_m in along_m),
            metres(stretch.length_m, site),
            None if stretch.probability is None else _percent(stretch.probability),
            f"{stretch.cumulative:.0%}" if is_several else None,
        ]

    headings = ["Pipe", "Stretch", " Chainage [m]", " Length [m]", " Chance", " Total"]
    caption = "The search area" + ", with the most likely metres first" * is_several
    if len(stretches) > _MOST_STRETCHES:
        caption += f". These are the first {_MOST_STRETCHES:,} of {len(stretches):,} stretches"
    rows = map(row, stretches[:_MOST_STRETCHES])
    return table_of(headings, rows, caption=f"{caption}.", unfolded=_FIRST_STRETCHES)


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{share:.1%}" if share >= 0.001 else "<0.1%"
