"""Training scenarios a second, against a loop over EPANET's toolkit on the same leaks.

EPANET gets every advantage: one model per place, opened beforehand, hydraulics kept open and
warm-started, and only the values that change are set.

Then a district's whole training, on street grids of about 1,000 and 10,000 pipes, with a week
of hourly readings.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import wntr
from timing import median_seconds, report
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

from leakflow.tasks import chain
from leakflow.tasks.hydraulics.network import Place, cut_at
from leakflow.tasks.model.end_flows import OperatingPoints, respond
from leakflow.tasks.training.scenarios import TRAINING, simulate_leaks

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.networks import epanet_model, network_of
from support.street_grid import recorded_district, streets_table

BRANCHES, POINTS, USUAL_M3_S = 6, 5, 0.25


def branched_main():
    """Return a trunk with branches, and its operating points."""
    trunk = [(n, n + 1, 2500, (0.05 * (BRANCHES + 1 - n)) ** 0.5) for n in range(BRANCHES + 1)]
    branches = [(n, BRANCHES + 1 + n, 1500, 0.2) for n in range(1, BRANCHES + 1)]
    network = network_of(trunk + branches, np.zeros(2 * BRANCHES + 2))
    ends = np.array([0, *range(BRANCHES + 1, network.node_count)])
    head_m = np.empty((POINTS, len(ends)))
    head_m[:, 2:] = np.linspace(45, 30, BRANCHES)
    head_m[:, 0] = np.linspace(60, 75, POINTS)
    head_m[:, 1] = 25.0  # so that every pipe flows
    return network, OperatingPoints(ends, head_m, np.zeros((POINTS, network.node_count)))


def open_epanet(network, points, place, folder):
    """Return a function that solves every size and operating point of a leak at one place."""
    cut = cut_at(network, [place]).network
    nothing = np.zeros(cut.node_count)
    model = epanet_model(cut, dict(zip(points.ends, points.head_m[0], strict=True)), *[nothing] * 2)
    stem = f"{folder}/{place.pipe}-{place.fraction}"
    wntr.network.write_inpfile(model, f"{stem}.inp", units="LPS")
    toolkit = ENepanet()
    toolkit.ENopen(f"{stem}.inp", f"{stem}.rpt", "")
    toolkit.ENopenH()
    inlet, leak = (toolkit.ENgetnodeindex(f"n{node}") for node in (0, network.node_count))
    ends = [toolkit.ENgetnodeindex(f"n{node}") for node in points.ends]
    pressures_m = respond(network, points, [place]).pressure_m[:, -1]

    def solve():
        inflows_l_s = []
        for head_m, pressure_m in zip(points.head_m[:, 0], pressures_m, strict=True):
            toolkit.ENsetnodevalue(inlet, EN.ELEVATION, head_m)
            for share in TRAINING.leak_shares:
                toolkit.ENsetnodevalue(leak, EN.EMITTER, 1e3 * share * USUAL_M3_S / pressure_m**0.5)
                toolkit.ENinitH(0)
                toolkit.ENrunH()
                inflows_l_s.append([-toolkit.ENgetnodevalue(end, EN.DEMAND) for end in ends])
        return inflows_l_s

    return solve


def district_seconds(side):
    """Return the pipes of a grid with 30 loggers, and the time to simulate its leaks and train."""
    site, readings = recorded_district(streets_table(side, loggers=30), days=7, interval_s=3600)
    blocks = chain.ingest(site, readings)
    baseline = chain.estimate_baseline(site, blocks)

    def train():
        return chain.train_knn(site, baseline, chain.simulate_training_set(site, blocks, baseline))

    return len(site.pipes), median_seconds(train, repeats=3)[0]


def districts():
    """Return whether a district's training grows no faster than its pipes."""
    (few, few_s), (many, many_s) = district_seconds(23), district_seconds(71)
    print(f"A district of {few:,} pipes trains in {few_s:.1f} s, one of {many:,} in {many_s:.1f} s")
    return report("Ten times a district's pipes, time", many_s / few_s, at_most=many / few)


def main():
    """Time both, check that they agree, and return whether the target holds."""
    network, points = branched_main()
    places = [Place(p, f) for p in range(network.pipe_count) for f in TRAINING.fractions]

    def ours():
        return simulate_leaks(network, points, TRAINING, USUAL_M3_S, 1000.0)

    with tempfile.TemporaryDirectory() as folder:
        solvers = [open_epanet(network, points, place, folder) for place in places]
        ours_s, theirs_s = median_seconds(ours, lambda: [solve() for solve in solvers])
        theirs_l_s = np.concatenate([solve() for solve in solvers])
    found = ours()
    found = found[np.lexsort((found.leak_share, found.operating_point, found.fraction, found.pipe))]
    nominal_l_s = 1e3 * respond(network, points).inflow_m3_s[found.operating_point]
    np.testing.assert_allclose(found.residual_kg_s + nominal_l_s, theirs_l_s, rtol=0.02)
    print(
        f"{len(found)} scenarios on {network.pipe_count} pipes: "
        f"{len(found) / ours_s:,.0f} a second, and EPANET {len(found) / theirs_s:,.0f}"
    )
    return report("Scenarios a second, over EPANET's", theirs_s / ours_s, at_least=2)


if __name__ == "__main__":
    sys.exit(not all([main(), districts()]))
