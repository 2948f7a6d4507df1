"""Load the files of the sites to monitor."""

from collections.abc import Sequence
from pathlib import Path

from leakflow.schemas.errors import InputError
from leakflow.schemas.site import Site
from leakflow.storage.toml_files import load_toml


def load_each(
    site_files: Sequence[Path], needs_archive: bool = True
) -> tuple[dict[Path, Site], dict[Path, str]]:
    """Return the sites whose files are right, and what is wrong in each of the others."""
    sites, refused, named = dict[Path, Site](), dict[Path, str](), dict[str, Path]()
    for path in dict.fromkeys(site_files):
        try:
            site = load_toml(path, Site)
        except InputError as error:
            refused[path] = str(error)
            continue
        found = site.metering_gaps()
        if needs_archive and site.archive is None:
            found.append("archive: missing; add [archive] with 'path' and 'time'")
        if other := named.get(site.name.casefold()):
            found.append(f"name: '{site.name}' is also the name in {other}; make it unique")
        if found:
            refused[path] = "\n".join(f"{path}: {problem}" for problem in found)
        else:
            sites[path], named[site.name.casefold()] = site, path
    return sites, refused


def load_sites(site_files: Sequence[Path], needs_archive: bool = True) -> dict[Path, Site]:
    """Return the sites, or raise InputError with all that is wrong in their files."""
    sites, refused = load_each(site_files, needs_archive)
    if refused:
        raise InputError("\n".join(refused.values()))
    return sites
