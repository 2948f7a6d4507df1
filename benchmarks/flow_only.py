"""Position errors on the flow-only paper's simulated tests, beside the paper's own."""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.flow_only_paper import TESTS, errors_percent

print("line [m]  leak [m]  paper [%]  noise-free [%]  0.1% noise, RMS of 5 [%]")
for line, leaks in TESTS:
    noisy = [errors_percent(line, leaks, 0.001, seed) for seed in range(5)]
    rms = np.sqrt(np.mean(np.square(noisy), axis=0))
    for true, clean, typical in zip(leaks, errors_percent(line, leaks, 0.0), rms, strict=True):
        print(f"{line[0]:8}  {true[0]:8}  {true[4]:9}  {clean:14.3f}  {typical:10.2f}")
