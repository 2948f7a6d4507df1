"""How the time to simulate a district grows with its pipes, as a ratio to EPANET's time.

python benchmarks/district_simulation.py
"""

import tempfile
import time
from pathlib import Path
from statistics import median

from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Site
from leakflow.storage.epanet import read_epanet
from leakflow.tasks.setup.epanet import carry_over
from leakflow.tasks.simulation.archive import simulate

DAYS, REPEATS = 7, 3


def grid_model(side, bore_mm=150):
    """Return an EPANET model of a square grid of streets behind a reducing valve."""
    nodes = [(row, column) for row in range(side) for column in range(side)]
    pipes = [
        f"p{r}_{c}_{down} n{r}_{c} n{r + down}_{c + 1 - down} 100 {bore_mm} 0.1"
        for r, c in nodes
        for down in (0, 1)
        if max(r + down, c + 1 - down) < side
    ]
    return "\n".join(
        [
            "[JUNCTIONS]\nU 0 0",
            *(f"n{r}_{c} 0 {30 / len(nodes)}" for r, c in nodes),
            "[RESERVOIRS]\nR 90\n[VALVES]\nV U n0_0 300 PRV 50 0\n[PIPES]\nfeed R U 100 300 0.1",
            *pipes,
            "[PATTERNS]\n1 " + " ".join(f"{0.3 + 1.4 * abs(n - 12) / 12:.3f}" for n in range(24)),
            f"[TIMES]\nDuration {24 * DAYS}\nHydraulic Timestep 0:15\nPattern Timestep 0:15",
            "[OPTIONS]\nUnits LPS\nHeadloss D-W\n",
        ]
    )


def epanet_steps(model, days):
    """Yield EPANET's solver and its time in seconds, after it has solved each step."""
    with tempfile.TemporaryDirectory() as folder:
        solver = ENepanet()
        solver.ENopen(str(model), str(Path(folder) / "report.txt"), "")
        solver.ENsettimeparam(EN.DURATION, days * 86_400)
        solver.ENopenH()
        solver.ENinitH(0)
        yield solver, solver.ENrunH()
        while solver.ENnextH():
            yield solver, solver.ENrunH()
        solver.ENcloseH()
        solver.ENclose()


def epanet_s(model, days=DAYS):
    began = time.process_time()
    for _ in epanet_steps(model, days):
        pass
    return time.process_time() - began


def leakflow_s(site):
    began = time.process_time()
    for _ in simulate(site, Scenario(duration_h=24 * DAYS)):
        pass
    return time.process_time() - began


def main():
    print("pipes  leakflow s  ms a pipe  ratio to EPANET")
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "grid.inp"
        for side in (11, 23, 70):
            model.write_text(grid_model(side))
            network = carry_over(read_epanet(model))
            tables = {key: getattr(network, key) for key in ("fluid", "nodes", "pipes", "valves")}
            sensors = {"Q": {"measures": "inflow", "node": "R", "unit": "L/s"}}
            site = Site.model_validate(
                {"name": "g", "timezone": "UTC", "sensors": sensors} | tables
            )
            pairs = [(leakflow_s(site), epanet_s(model)) for _ in range(REPEATS)]
            ours_s, ratio = median(a for a, _ in pairs), median(a / b for a, b in pairs)
            pipes = len(site.pipes)
            print(f"{pipes:5}  {ours_s:10.2f}  {1000 * ours_s / pipes:9.2f}  {ratio:15.1f}")


if __name__ == "__main__":
    main()
