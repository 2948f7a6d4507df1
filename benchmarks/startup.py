"""The time from `leakflow demo` to its answer: on first use, and with what that leaves cached."""

import sys
import tempfile
from pathlib import Path
from statistics import median

from timing import report
from workloads import measure, measure_command

_IMPORTS = "import leakflow.flows.monitoring, sklearn.neighbors, matplotlib.figure"


def main():
    holds = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        caches = {"NUMBA_CACHE_DIR": str(folder / "numba"), "PREFECT_HOME": str(folder / "prefect")}
        floor_s = median(measure("-c", _IMPORTS, **caches).wall_s for _ in range(3))
        print(f"Imports alone: {floor_s:.1f} s by the clock")
        for label, most in (("First use", 4), ("Second use", 2)):
            cost = measure_command("demo", "--out", folder / label, PREFECT_API_URL="", **caches)
            print(f"{label}: {cost.wall_s:.1f} s; {cost.processor_s:.1f} s of processor time")
            holds.append(report(f"{label}, over the imports", cost.wall_s / floor_s, at_most=most))
    return all(holds)


if __name__ == "__main__":
    sys.exit(not main())
