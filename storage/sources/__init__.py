"""Where an archive's readings are kept: files, S3, Delta tables or a database."""

from pathlib import Path
from zoneinfo import ZoneInfo

from leakflow.schemas.archive import Archive
from leakflow.storage.files import S3_SCHEME
from leakflow.storage.sources.databases import Database, engine_of_file
from leakflow.storage.sources.delta import DeltaTables
from leakflow.storage.sources.local import LocalArchive
from leakflow.storage.sources.objects import S3Objects
from leakflow.storage.sources.protocol import Listing, Source
from leakflow.storage.sources.selection import Selection
from leakflow.storage.sources.sql import SqlTable

__all__ = ["Listing", "Selection", "Source", "SqlTable", "source_of"]


def source_of(settings: Archive, folder: Path, zone: ZoneInfo, selection: Selection) -> Source:
    """Return the source that `[archive]` describes. `folder` and `zone` are the site file's."""
    if settings.url_env:
        database = Database(settings.url_env, None, settings.timeout_s)
        return SqlTable(database, settings, zone, selection)
    assert settings.path is not None
    if settings.path.startswith(S3_SCHEME):
        return DeltaTables(S3Objects(settings.path, selection))
    if settings.is_database or engine_of_file(folder / settings.path):
        database = Database(None, folder / settings.path, settings.timeout_s)
        return SqlTable(database, settings, zone, selection)
    return DeltaTables(LocalArchive(settings.path, selection, folder))
