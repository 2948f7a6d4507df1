"""The method of characteristics against rthym-moc: one line, one grid, a draw stopped at once."""

import sys
from functools import partial

import numpy as np
import rthym_moc
from timing import median_seconds, report

from leakflow.tasks.hydraulics.characteristics import Transient
from leakflow.tasks.hydraulics.network import Network

FOOT_M = 0.3048
WAVE_M_S = 4000 * FOOT_M  # rthym-moc's rigid pipe
DIAMETER_M, FLOW_M3_S, HEAD_M, STEP_S = FOOT_M, 0.03, 150.0, 0.001
FLOW_GPM = FLOW_M3_S / 3.785411784e-3 * 60
GRIDS = ((1, 20, 100_000), (1, 1000, 10_000), (20, 50, 10_000))  # pipes, reaches in each, steps


def ours(pipes, reaches, steps):
    """Return the head at the far end. Like the peer, it sets up and records every node."""
    ones, nodes = np.ones(pipes), np.arange(pipes + 1)
    network = Network(
        np.zeros(pipes + 1), nodes[:-1], nodes[1:], reaches * WAVE_M_S * STEP_S * ones,
        DIAMETER_M * ones, 2e-4 * ones, WAVE_M_S * ones, ones, 1e-6,
    )  # fmt: skip
    transient = Transient(network, STEP_S, nodes[:1], [HEAD_M], FLOW_M3_S * (nodes == pipes))
    assert transient.reach_count == pipes * reaches
    return transient.advance(demand_m3_s=np.zeros((steps, pipes + 1))).head_m[:, -1]


def filled(series, **values):
    for name, value in values.items():
        setattr(series, name, value)
    return series


def theirs(pipes, reaches, steps):
    """Return the same from rthym-moc, with its unsteady friction off."""
    solver = rthym_moc.MOCSolver()
    for node in range(pipes + 1):
        kind = "Junction" if node else "PressureBoundary"
        solver.add_node(
            filled(rthym_moc.NodeInput(), id=f"n{node}", type=kind, head=HEAD_M / FOOT_M)
        )
    for pipe in range(pipes):
        solver.add_pipe(
            filled(
                rthym_moc.PipeInput(),
                id=f"p{pipe}",
                from_node=f"n{pipe}",
                to_node=f"n{pipe + 1}",
                length=reaches * WAVE_M_S * STEP_S / FOOT_M,
                diameter=12.0,
                roughness=130.0,
                flow_gpm=FLOW_GPM,
            )
        )
    results = solver.run(steps * STEP_S, STEP_S, usf_tau=STEP_S, k_bru=0.0)
    return FOOT_M * np.asarray(results["node_head"][f"n{pipes}"])


def main():
    holds = True
    for grid in GRIDS:
        pipes, reaches, _ = grid
        label = f"{pipes} x {reaches} reaches"
        # The same rise, and the same time to each reversal, show that the grids are the same.
        rise, peer_rise = (run(*grid)[: 9 * pipes * reaches] - HEAD_M for run in (ours, theirs))
        gap = np.abs(rise - peer_rise).mean() / rise.max()
        holds &= report(f"{label}, mean difference over the surge", gap, at_most=0.03)
        our_s, peer_s = median_seconds(partial(ours, *grid), partial(theirs, *grid))
        holds &= report(f"{label}, speed over rthym-moc's", peer_s / our_s, at_least=1)
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
