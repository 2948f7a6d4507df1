"""Write a first site file for an archive. Nothing here needs Prefect."""

import glob
import os
import tomllib
from pathlib import Path

from leakflow.schemas.errors import InputError
from leakflow.storage.epanet import read_epanet
from leakflow.storage.survey import survey_archive
from leakflow.tasks.setup.draft import MARK, Survey, draft_site, open_questions
from leakflow.tasks.setup.epanet import carry_over


def write_draft(
    archive: str, site_file: Path, epanet: Path | None = None, encoding: str | None = None
) -> list[str]:
    """Write the file, which must be new, and return what to tell the user."""
    if site_file.exists():
        raise InputError(f"{site_file}: exists already; name a new file with --out")
    contents = survey_archive(archive)
    network = carry_over(read_epanet(epanet, encoding)) if epanet else None
    keys: dict[str, object] = {"path": _relative(archive, site_file.parent)}
    keys |= {
        key: MARK + name if key in contents.guessed else name
        for key, name in contents.columns.items()
    }
    keys |= dict.fromkeys(sorted(contents.unsettled), MARK)
    is_named = site_file.stem != "site"
    name = site_file.stem if is_named else site_file.resolve().parent.name or "site"
    survey = Survey(keys, contents.units, contents.first_day, contents.notes, contents.sources)
    text = draft_site(name[:80], survey, network)
    content = tomllib.loads(text)
    site_file.parent.mkdir(parents=True, exist_ok=True)
    with site_file.open("x", encoding="utf-8") as file:
        file.write(text)
    return [
        f"Wrote {site_file}, with {len(content['sensors'])} likely sensors "
        f"of the archive's {len(contents.units)} {'tags' if 'tag' in keys else 'columns'}.",
        *(f"  {note}" for note in contents.notes + (network.notes if network else [])),
        f"Fill in or confirm the {len(list(open_questions(content)))} values marked {MARK}, "
        f"then run: leakflow check {site_file}",
    ]


def _relative(archive: str, folder: Path) -> str:
    """Return the archive's path or glob as seen from a folder."""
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
