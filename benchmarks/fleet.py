"""What one site costs in processor time and storage, to size a fleet. Prefect is left out."""

import resource
import sys
import tempfile
import time
from datetime import date
from importlib import resources
from pathlib import Path

from leakflow.flows.cli.simulation import simulate_site
from leakflow.storage.store import Store

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.runs import run_locked

DAYS = 30


def size_mb(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def run(label: str, site_file: Path, out: Path, last: date) -> None:
    started_s = time.process_time()
    run_locked(site_file.parent, Store(out), last=last)
    print(f"{label}: {time.process_time() - started_s:.2f} s; store {size_mb(out):.2f} MB")


def main(folder: Path) -> None:
    scenario = folder / "scenario.toml"
    scenario.write_text(f"start = 2026-03-02T00:00:00\nduration_h = {24 * DAYS}\ninterval_s = 10\n")
    example = Path(str(resources.files("leakflow") / "conf/examples/hill-main.toml"))
    site_file, _ = simulate_site(example, folder / "site", scenario)
    days = sorted(date.fromisoformat(path.stem) for path in folder.glob("site/archive/*"))
    run("Warm-up", site_file, folder / "warm", days[1])
    for label, last in (
        ("First 2 days, with calibration and training", days[1]),
        (f"Backfill of {DAYS - 3} more", days[DAYS - 2]),
        ("One night", days[DAYS - 1]),
        ("Nothing new", days[DAYS - 1]),
    ):
        run(label, site_file, folder / "out", last)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
