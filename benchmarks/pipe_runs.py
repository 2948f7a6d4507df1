"""The chain's cost on one main drawn as 400 pipes, against the same main drawn as 4."""

import sys
import time
from pathlib import Path
from statistics import median

from timing import report
from workloads import chain_table

from leakflow.schemas.site import Site
from leakflow.tasks import chain

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.sites import leak, readings

REPEATS = 7


def main():
    """Diagnose the same readings by every method, and return whether the target holds."""
    frame = readings(chain_table(4), leaks=[leak("P2", 1400)], duration_h=72, interval_s=60)
    sites = {count: Site.model_validate(chain_table(count)) for count in (4, 400)}
    times_s = {count: [] for count in sites}
    for _ in range(1 + REPEATS):  # in turns, so that a busy machine slows both alike
        for count, site in sites.items():
            started_s = time.process_time()
            leaks = chain.diagnose(site, frame)["leaks"]
            times_s[count].append(time.process_time() - started_s)
            if len(leaks.drop_nulls("pipe")) != 1:
                sys.exit(f"the leak was not placed on {count} pipes")
    # The first round compiles the kernels, and is left out.
    few_s, many_s = (median(own[1:]) for own in times_s.values())
    print(f"4 pipes {few_s:.2f} s, 400 pipes {many_s:.2f} s")
    return report("400 pipes against 4", many_s / few_s, at_most=1.5)


if __name__ == "__main__":
    sys.exit(not main())
