"""Write a first site file for an archive. Nothing here needs Prefect."""

import glob
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from leakflow.flows.cli.common import shell_word
from leakflow.schemas.archive import Archive, known_zone
from leakflow.schemas.base import reasons_of
from leakflow.schemas.errors import InputError
from leakflow.schemas.phrases import counted
from leakflow.schemas.site import LONGEST_NAME
from leakflow.schemas.survey import Survey
from leakflow.storage.epanet import read_epanet
from leakflow.storage.files import S3_SCHEME
from leakflow.storage.route_files import RouteFile
from leakflow.storage.sensor_table import read_sensor_table
from leakflow.storage.survey import survey_archive
from leakflow.tasks.setup.complete_draft import complete_site, remaining_problems
from leakflow.tasks.setup.draft import MARK, draft_site, lone_meter, open_questions
from leakflow.tasks.setup.epanet import carry_over
from leakflow.tasks.setup.route_draft import draft_from_route


def archive_at(
    path: str | None, url_env: str | None, table: str | None, query: str | None
) -> Archive | None:
    """Return the archive that the command's arguments name, if they name one."""
    given = {"path": path, "url_env": url_env, "table": table, "query": query}
    if not any(given.values()):
        return None
    try:
        return Archive.model_validate({key: text for key, text in given.items() if text})
    except ValidationError as error:
        reasons = "\n".join(reasons_of(error))
        raise InputError(re.sub(r"'?url_env'?", "--url-env", reasons)) from None


def write_draft(
    archive: Archive | str | None,
    site_file: Path,
    epanet: Path | None = None,
    encoding: str | None = None,
    sensors: Path | None = None,
    timezone: str | None = None,
    route: Path | None = None,
) -> list[str]:
    """Write the file, which must be new, and return what to tell the user."""
    if site_file.exists():
        raise InputError(f"{site_file}: exists already; name a new file with --out")
    if route and epanet:
        raise InputError("--route and --epanet both give the pipes; keep one")
    if sensors and not epanet:
        raise InputError("--sensors names the nodes and links of a model; give it with --epanet")
    if archive is None and not sensors:
        raise InputError(
            "give a file, folder or glob of readings, or --url-env, or --epanet with --sensors"
        )
    if timezone:
        try:
            known_zone(timezone)
        except ValueError as error:
            raise InputError(f"--timezone: {error}") from None
    survey = Survey() if archive is None else _survey(archive, site_file.parent)
    listed = read_sensor_table(sensors, encoding) if sensors else []
    network = carry_over(read_epanet(epanet, encoding), listed) if epanet else None
    if route:
        lines = RouteFile(route)
        network = draft_from_route(
            lines.route(), _relative(str(route), site_file.parent), lines.names
        )
    is_named = site_file.stem != "site"
    name = (site_file.stem if is_named else site_file.resolve().parent.name or "site")[
        :LONGEST_NAME
    ]
    notes = survey.notes + (network.notes if network else [])
    if network and listed:
        text, assumptions = complete_site(name, timezone, survey, network)
        content = _parsed(text, site_file)
        notes += assumptions + remaining_problems(content)
        found = f"{counted(len(content['sensors']), 'sensor')} from {sensors}"
    else:
        text = draft_site(name, survey, network, timezone)
        content = _parsed(text, site_file)
        if not network and lone_meter(survey):
            notes.append("With one flow meter, it is drafted as a district that needs no pipes.")
        columns = counted(len(survey.units), "tag" if "tag" in survey.keys else "column")
        found = f"{counted(len(content['sensors']), 'likely sensor')} of the archive's {columns}"
    site_file.parent.mkdir(parents=True, exist_ok=True)
    with site_file.open("x", encoding="utf-8") as file:
        file.write(text)
    next_step = "Next,"
    if marked := len(list(open_questions(content))):
        next_step = f"Fill in or confirm the {counted(marked, 'value')} marked {MARK}, then"
    return [
        f"Wrote {site_file}, with {found}.",
        *(f"  {note}" for note in notes),
        f"{next_step} run: leakflow check {shell_word(site_file)}",
    ]


def _parsed(text: str, site_file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:  # TOML cannot hold the bytes of such a name
        raise InputError(
            f"{site_file}: the name of a file or folder that it needs is not UTF-8; rename that"
        ) from None


def _survey(archive: Archive | str, folder: Path) -> Survey:
    """Look into the archive, for a site file in this folder."""
    place = Archive(path=archive) if isinstance(archive, str) else archive
    survey = survey_archive(place)
    where = {"path": _relative(place.path, folder)} if place.path else {"url_env": place.url_env}
    survey.keys = {**where, **survey.keys}
    return survey


def _relative(archive: str, folder: Path) -> str:
    """Return the archive's path or glob as seen from a folder."""
    if archive.startswith(S3_SCHEME):
        return archive
    path = Path(archive)
    real = path.parent.resolve() / path.name
    try:
        relative = Path(os.path.relpath(real, folder.resolve()))
    except ValueError:  # on another drive
        relative = real
    if not path.exists():  # a glob: only what the user wrote may act as a pattern
        parts = (part if part in path.parts else glob.escape(part) for part in relative.parts)
        relative = Path(*parts)
    return relative.as_posix()
