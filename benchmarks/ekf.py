"""Steps a second of the leak observer, against filterpy on the same model."""

import sys
from pathlib import Path

from timing import median_seconds, report

from leakflow.tasks.hydraulics.leak_observer import track_leak

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.observers import filterpy_track, rig_run

long, short = rig_run(9.0, 0.01, 500_000), rig_run(9.0, 0.01, 3000)
ours_s, peer_s = median_seconds(
    lambda: track_leak(*long), lambda: filterpy_track(*short, newton_steps=1)
)
ours, peer = 500_000 / ours_s, 3000 / peer_s
print(f"ours {ours:,.0f} steps/s, filterpy {peer:,.0f} steps/s")
sys.exit(not report("EKF against filterpy", ours / peer, at_least=200))
