"""Take one day from the archive to the store."""

from collections import Counter
from collections.abc import Sequence
from datetime import date

from leakflow.storage.archive import SiteArchive
from leakflow.storage.archive_index import ArchiveFile
from leakflow.storage.store import SiteStore
from leakflow.tasks.ingest.condense import condense


def store_blocks(
    archive: SiteArchive, files: Sequence[ArchiveFile], day: date, block_s: float, store: SiteStore
) -> tuple[str, dict[str, int]]:
    """Return the stored file of the day's blocks, and what was left out of them."""
    dropped = Counter[str]()
    blocks = condense(archive.read_day(files, day, dropped), archive.site, block_s, day)
    dropped["spike"] += int(blocks["spikes"].sum())
    if not blocks["least_front"].count():
        blocks = blocks[[name for name in blocks.columns if name not in ("least_front", "fronts")]]
    return store.put_frame(blocks), dict(+dropped)
