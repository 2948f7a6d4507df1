"""What the fleet page and a period's account cost for 500 sites with a year of results each.

One site is diagnosed, and the others are links to its files. The peer is the least that either
page must do: reading every site's manifest.
"""

import os
import shutil
import sys
import tempfile
from datetime import date
from pathlib import Path

from timing import median_seconds

from leakflow.flows.cli.period import write_period_report
from leakflow.flows.runtime.reporting import write_report
from leakflow.storage.manifest import load_manifest
from leakflow.storage.store import Store

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.runs import run
from support.sites import leak, line_table, write_site

SITES, DAYS = 500, 365


def build_fleet(folder: Path) -> Store:
    leaks = [leak(start_h=24 * (DAYS - 10))]
    write_site(folder, line_table(), duration_h=24 * DAYS, interval_s=300, leaks=leaks)
    run(folder)
    write_report(store := Store(folder / "out"))
    first = store.site("test")
    tables = {*load_manifest(first).tables.values()}
    unread = [path.name for path in (first.folder / "files").iterdir() if path.name not in tables]
    for number in range(1, SITES):
        copy = store.site(f"site-{number}").folder
        shutil.copytree(first.folder, copy, copy_function=os.link, ignore=lambda *_: unread)
    return store


def main(folder: Path) -> None:
    store = build_fleet(folder)
    [peer_s] = median_seconds(
        lambda: [len(load_manifest(s).tables) for s in store.sites()], repeats=3
    )
    print(f"Reading the manifests: {peer_s:.2f} s")
    december = date(2026, 12, 1), date(2026, 12, 31)
    for label, work, page in (
        ("Fleet page", lambda: write_report(store), "index.html"),
        ("A month's account", lambda: write_period_report(store, *december), "periods/*.html"),
    ):
        [seconds] = median_seconds(work, repeats=3)
        size_kb = next(folder.glob(f"out/report/{page}")).stat().st_size / 1e3
        print(f"{label}: {seconds:.2f} s, {seconds / peer_s:.1f} times the peer; {size_kb:.0f} kB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
