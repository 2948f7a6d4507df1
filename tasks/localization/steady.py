"""The `steady` method: González et al.'s closed form, on calibrated readings.

In steady flow, the head lost along a path is the loss at the inflow up to the leak, plus the loss
at the outflow after it. For one uniform pipe that gives the leak's distance from the inlet:

    x = (head drop - slope_out * length) / (slope_in - slope_out)

The paper has one trunk. Here each path from the inlet to a pressure sensor is a trunk in turn. A
leak in a side branch shows on a path at the junction where that branch leaves, so the place that
suits all the paths best can lie inside a branch.
"""

import numpy as np

from leakflow.tasks.hydraulics.gradient import locate_on_path
from leakflow.tasks.hydraulics.network import cut_at
from leakflow.tasks.hydraulics.tree import hang_from
from leakflow.tasks.localization.fitted_leak import FittedLeak
from leakflow.tasks.localization.locator import MethodEstimate, abstain, second_opinion, why_no_tree


def _locate(leak: FittedLeak) -> MethodEstimate:
    """Place the leak from the mean head drops. Other leaks count as branches of known flow."""
    model = leak.model
    rows, heads = leak.rows_with_heads()
    nodes = model.sensors.node[model.heads][heads]
    if not len(heads):
        return abstain("needs_steady_heads")

    heads_m = leak.heads_m(rows)[:, heads].mean(axis=0)
    root = int(heads_m.argmax())
    cut = cut_at(leak.network, leak.other_leaks()[0])
    tree = hang_from(cut.network, nodes[root])
    assert tree is not None
    draws = leak.draws_m3_s(rows)
    leak_m3_s = -draws.sum(axis=1, keepdims=True)
    if leak_m3_s.mean() <= 0:
        return abstain("no_steady_loss")
    flows = tree.flows(draws)
    before_m, after_m = (
        cut.network.head_losses(q)[0].mean(axis=0) for q in (flows + leak_m3_s, flows)
    )

    paths = {h: tree.path_to(node) for h, node in enumerate(nodes) if node != nodes[root]}
    unexplained_m = np.array(
        [heads_m[root] - heads_m[h] - after_m[p].sum() for h, p in paths.items()]
    )
    weight = 1 / np.array([np.sum((before_m - after_m)[p]) for p in paths.values()])

    def misfit(path_to_leak: list[int], share: float) -> float:
        extra_m = np.zeros(cut.network.pipe_count)
        extra_m[path_to_leak] = (before_m - after_m)[path_to_leak]
        extra_m[path_to_leak[-1]] *= share
        return float(
            np.sum((weight * (unexplained_m - [extra_m[p].sum() for p in paths.values()])) ** 2)
        )

    candidates = []
    for head, path in paths.items():
        section, share = locate_on_path(
            heads_m[root] - heads_m[head], before_m[path], after_m[path]
        )
        candidates.append((path[: section + 1].tolist(), share))
    route, share = min(candidates, key=lambda candidate: misfit(*candidate))
    while route[-1] in cut.network.devices and len(route) > 1:
        route, share = route[:-1], 1.0
    if route[-1] in cut.network.devices:
        return abstain("lands_in_device")
    place = cut.on_whole(tree.place_on(route[-1], share))
    return MethodEstimate(place, float(leak_m3_s.mean()) * model.density_kg_m3)


STEADY = second_opinion("steady", "liquid", why_no_tree, _locate)
