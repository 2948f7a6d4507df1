"""The operator's verdicts are input: kept beside the manifest, and never rewritten by a run."""

import msgspec

from leakflow.schemas.errors import StoreError
from leakflow.schemas.resolution import Resolution
from leakflow.storage.store import SiteStore

_DOCUMENT = "resolutions"
_CURE = "restore it from a backup, or mend it by hand. It is the only record of the verdicts"


def load_resolutions(store: SiteStore) -> list[Resolution]:
    """Return the latest verdict on each leak."""
    entries = store.read_document(_DOCUMENT, _CURE).get("entries", [])
    try:
        verdicts = msgspec.convert(entries, list[Resolution])
    except msgspec.ValidationError as error:
        raise StoreError(
            f"{store.folder}/{_DOCUMENT}.json: damaged ({error}); restore it, or mend that entry"
        ) from None
    return list({verdict.leak_id: verdict for verdict in verdicts}.values())


def add_resolution(store: SiteStore, resolution: Resolution) -> None:
    """Append an entry; earlier ones stay as a record. The caller holds the site's lock."""
    document = store.read_document(_DOCUMENT, _CURE)
    entries = [*document.get("entries", []), msgspec.to_builtins(resolution)]
    store.write_document(_DOCUMENT, {**document, "entries": entries})
