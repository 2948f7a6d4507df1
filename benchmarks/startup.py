"""The time from `leakflow demo` to its answer: on first use, and with what that leaves cached."""

import tempfile
from pathlib import Path

from workloads import measure, measure_command

_IMPORTS = "import leakflow.flows.monitoring, sklearn.neighbors, matplotlib.figure"


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        caches = {"NUMBA_CACHE_DIR": str(folder / "numba"), "PREFECT_HOME": str(folder / "prefect")}
        floor = measure("-c", _IMPORTS, **caches)
        print(f"Imports alone: {floor.processor_s:.1f} s of processor time")
        for label in ("First use", "Second use"):
            cost = measure_command("demo", "--out", folder / label, PREFECT_API_URL="", **caches)
            print(
                f"{label}: {cost.processor_s:.1f} s of processor time "
                f"({cost.processor_s / floor.processor_s:.1f} times the imports'), "
                f"{cost.wall_s:.1f} s of wall time, {cost.peak_gib:.2f} GiB"
            )


if __name__ == "__main__":
    main()
