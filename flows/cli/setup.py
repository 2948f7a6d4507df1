"""`init` and `check`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from leakflow.flows.runtime.outcome import printable


def init(
    archive: Annotated[
        str | None,
        Parameter(help="A file, folder or glob of readings, or a SQLite or DuckDB file."),
    ] = None,
    /,
    *,
    url_env: Annotated[
        str | None, Parameter(help="The environment variable with a database server's URL.")
    ] = None,
    table: Annotated[str | None, Parameter(help="The database's table or view.")] = None,
    query: Annotated[str | None, Parameter(help="A SELECT statement, in place of a table.")] = None,
    epanet: Annotated[Path | None, Parameter(help="An EPANET .inp file of the network.")] = None,
    sensors: Annotated[
        Path | None,
        Parameter(help="A table of the model's sensors: tag, measures, node or link, and unit."),
    ] = None,
    route: Annotated[
        Path | None, Parameter(help="A GeoJSON, KML or CSV file with the course of a single main.")
    ] = None,
    timezone: Annotated[
        str | None, Parameter(help="The zone of the site's clocks, such as Europe/Oslo.")
    ] = None,
    encoding: Annotated[
        str | None, Parameter(help="The EPANET file's code page, if not Unicode or cp1252.")
    ] = None,
    out: Annotated[Path, Parameter(help="The site file to write.")] = Path("site.toml"),
) -> int:
    """Write a site file to fill in, from an archive's columns or an EPANET model."""
    from leakflow.flows.cli.site_draft import archive_at, write_draft

    place = archive_at(archive, url_env, table, query)
    for line in write_draft(place, out, epanet, encoding, sensors, timezone, route):
        print(printable(line))
    return 0


def check(site: Annotated[Path, Parameter(help="A site file.")], /) -> int:
    """Check a site file against its readings, and say which methods it allows."""
    from leakflow.flows.cli.site_check import check_site

    checkup = check_site(site)
    verdict = [f"Likely mistake: {problem}" for problem in checkup.problems]
    warnings = [f"Warning: {warning}" for warning in checkup.warnings]
    for line in (*checkup.lines, "", *(verdict + warnings or ["No mistakes found."])):
        print(printable(line))
    return int(bool(verdict))
