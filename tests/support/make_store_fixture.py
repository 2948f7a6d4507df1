"""Write fixtures/store-format-N, which every later release must open.

Once a format is released, its fixture never changes.
"""

import hashlib
import json
import shutil
import tempfile
from pathlib import Path

from leakflow.storage.store import FORMAT_VERSION, Store
from support.runs import run
from support.sites import leak, line_table, write_site

FIXTURES = Path(__file__).parents[1] / "fixtures"


def describe(frame):
    """Return a table's columns, its number of rows and a digest of every cell."""
    cells = json.dumps(frame.rows(), default=str).encode()
    return {
        "columns": frame.columns,
        "rows": len(frame),
        "sha256": hashlib.sha256(cells).hexdigest(),
    }


def make(target):
    """Keep two days' results, the site file and the third day's readings."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        frozen = {"sensor": "P_OUT", "kind": "frozen", "start_h": 36, "end_h": 46}
        scenario = {"duration_h": 72, "interval_s": 900, "errors": {"outages_per_day": 0}}
        write_site(folder, line_table(), leaks=[leak(start_h=27.3)], faults=[frozen], **scenario)
        *published, third = sorted((folder / "archive").iterdir())
        aside = third.rename(folder / third.name)
        assert run(folder).errors == ()
        for path in published:
            path.unlink()
        aside.rename(third)
        store = Store(folder / "out")
        tables = {n: describe(store.read_table(n)) for n in store.site("test").manifest()["tables"]}
        for name in tables.keys() - {"leaks", "days"}:  # to save space; any run copies them again
            shutil.rmtree(folder / "out" / name)
        (folder / "tables.json").write_text(json.dumps(tables, indent=1) + "\n")
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(folder, target)


if __name__ == "__main__":
    make(FIXTURES / f"store-format-{FORMAT_VERSION}")
