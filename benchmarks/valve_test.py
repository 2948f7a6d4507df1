"""Kim's five leaks in element 3: our errors beside his, the time taken, and one forward solve."""

import sys
import time
from pathlib import Path

import numpy as np
from timing import median_seconds, report

from leakflow.tasks.transient.diagnose import diagnose_test

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.kim_network import (
    ELEMENT_3,
    FIVE_PLACES,
    FROM_NODE_4_M,
    SEVEN_PERCENT_M3_S,
    holes_of,
    kim_model,
    series,
)

# His Tables 2 and 4: metres from node 4, and percent of the flow. Noise is within 0.05% of 40 m.
PAPER = {
    0.0: ([7.8, 23.3, 38.8, 59.5, 73.5], [6.9, 6.6, 7.4, 6.2, 5.6]),
    0.02 / np.sqrt(3): ([8.96, 25.4, 40.8, 58.7, 73.4], [7.8, 7.0, 8.2, 5.8, 6.4]),
}

model, holds = kim_model(), []
orifices = holes_of(model, FIVE_PLACES, SEVEN_PERCENT_M3_S)
for noise_m, (his_m, his_percent) in PAPER.items():
    trace_m, reference_m = series(model, orifices, noise_m, 1), series(model, (), noise_m, 2)
    started = time.process_time()
    leaks = diagnose_test(model, trace_m, reference_m).leaks[::-1]
    seconds = time.process_time() - started
    if [leak.place.pipe for leak in leaks] != [ELEMENT_3] * 5:
        sys.exit(f"MISSED: found {leaks}")
    errors = {
        "position error, m": (
            [80 * (1 - leak.place.fraction) for leak in leaks] - FROM_NODE_4_M,
            his_m - FROM_NODE_4_M,
        ),
        "size error, points of 7%": (
            np.array([7 * leak.rate_m3_s / SEVEN_PERCENT_M3_S for leak in leaks]) - 7,
            np.array(his_percent) - 7,
        ),
    }
    print(f"noise {noise_m:.3f} m")
    for label, (ours, his) in errors.items():
        print(f"{label}: ours {ours.round(2)}, Kim's {his.round(2)}")
        holds.append(report("worst, ours over his", abs(ours).max() / abs(his).max(), at_most=1))
    holds.append(report("processor seconds for the case", seconds, at_most=60))

impedance_s, characteristics_s = median_seconds(
    lambda: model.linear_heads_m("steady"), model.heads_m
)
print(f"impedance {1e3 * impedance_s:.1f} ms, characteristics {1e3 * characteristics_s:.1f} ms")
print(f"one solve, impedance over characteristics: {impedance_s / characteristics_s:.2f}")
sys.exit(not all(holds))
