"""`init` and `check`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter


def init(
    archive: Annotated[str, Parameter(help="A file, folder or glob of readings.")],
    /,
    *,
    epanet: Annotated[Path | None, Parameter(help="An EPANET .inp file of the network.")] = None,
    encoding: Annotated[
        str | None, Parameter(help="The EPANET file's code page, if not Unicode or cp1252.")
    ] = None,
    out: Annotated[Path, Parameter(help="The site file to write.")] = Path("site.toml"),
) -> int:
    """Write a site file to fill in, from an archive's columns."""
    from leakflow.flows.cli.site_draft import write_draft
    from leakflow.flows.runtime.outcome import printable

    for line in write_draft(archive, out, epanet, encoding):
        print(printable(line))
    return 0


def check(site: Annotated[Path, Parameter(help="A site file.")], /) -> int:
    """Check a site file against its readings, and say which methods it allows."""
    from leakflow.flows.cli.site_check import check_site
    from leakflow.flows.runtime.outcome import printable

    checkup = check_site(site)
    verdict = [f"Likely mistake: {problem}" for problem in checkup.problems]
    warnings = [f"Warning: {warning}" for warning in checkup.warnings]
    for line in (*checkup.lines, "", *(verdict + warnings or ["No mistakes found."])):
        print(printable(line))
    return int(bool(verdict))
