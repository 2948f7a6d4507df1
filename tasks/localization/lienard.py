"""The `lienard` method: a leak's place from the two end flows alone.

The flow-only paper divides the line into sections, and models their flows by a Liénard equation
that the two meters drive. Each section's residual is the leak-free flow less its modelled flow:

    r(k) = Q_nominal - Q(k)

The residuals change sign where the leak would be if head loss were linear in the flow, and that
gives the paper's section. The position published here also corrects for the curvature of the loss.

An error of 0.01% in Q_nominal moves a leak of 1% by 1% of the length, and the calibration is not
that exact. The residuals are therefore counted from their mean just before the leak opened.
"""

import numpy as np

from leakflow.schemas.notes import Note, note
from leakflow.tasks.hydraulics.gradient import locate_on_path
from leakflow.tasks.hydraulics.lienard import SECTIONS, split_equivalent, zero_crossing
from leakflow.tasks.hydraulics.network import Place, cut_at
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.hydraulics.steady import solve_steady
from leakflow.tasks.hydraulics.tree import hang_from
from leakflow.tasks.inference.flow_pattern import flow_pattern_ratios
from leakflow.tasks.localization.fitted_leak import FittedLeak
from leakflow.tasks.localization.locator import MethodEstimate, abstain, second_opinion
from leakflow.tasks.model.conventions import AVERAGED_BLOCKS, CLEAR_SD
from leakflow.tasks.model.line import distance_along_m, model_flows_m3_s, route
from leakflow.tasks.model.pipeline import Line, PipelineModel


def _why_not(model: PipelineModel) -> Note | None:
    if (line := model.line) is None:
        return note("needs_plain_line")
    ends = [list(model.site.nodes)[node] for node in (line.inlet, line.outlet)]
    lacking = [name for name in ends if not model.site.nodes[name].gives_head]
    return note("needs_stated_heads", nodes=(*lacking,)) if lacking else None


def _locate(leak: FittedLeak) -> MethodEstimate:
    """Place the leak on a plain line whose end heads the site file gives."""
    model, problem, linear = leak.model, leak.fit.problem, leak.fit.linearised
    line = route(model)
    stated = {model.sensors.node[sensor]: sensor for sensor in model.stated_heads}
    ends = [model.heads.tolist().index(stated[node]) for node in (line.inlet, line.outlet)]
    has_heads = np.asarray(np.isfinite(problem.series.value[:, model.heads[ends]]).all(axis=1))
    rows = leak.steady_rows() & has_heads
    if not rows.any():
        return abstain("needs_steady_flow")

    def modelled(own: Bools) -> tuple[Floats, Floats]:
        """Return the flows [block, point] of some blocks, and their mean residuals."""
        flows = model_flows_m3_s(model, line, problem.series.middle_s[own], linear.values[own])
        nodes, heads_m = np.array([line.inlet, line.outlet]), leak.heads_m(own)[:, ends]
        leak_free = solve_steady(leak.network, nodes, heads_m).flow_m3_s
        return flows, (line.direction[0] * leak_free[:, line.path[:1]] - flows).mean(axis=0)

    flows, residuals = modelled(rows)
    if (before := _rows_before(leak, rows, has_heads)).sum() >= AVERAGED_BLOCKS:
        residuals -= modelled(before)[1]
    crossing, lost_m3_s = zero_crossing(residuals), float(residuals[0] - residuals[-1])
    _, others = leak.other_leaks()
    earlier_m3_s = linear.leak_kg_s[rows][:, others].mean(axis=0) / model.density_kg_m3
    if lost_m3_s <= earlier_m3_s.sum():
        return abstain("no_steady_loss")

    length_m = float(model.network.length_m.sum())
    section = int(np.abs(residuals).argmin())
    earlier_m = np.array([distance_along_m(model, place) for place in leak.other_leaks()[0]])
    coarse_m = split_equivalent(section * length_m / SECTIONS, lost_m3_s, earlier_m, earlier_m3_s)
    is_unusual = (
        flow_pattern_ratios(problem.series[rows], model, problem.calibration.flow_pattern) > 1
    )
    unusual_share = is_unusual.any(axis=0).mean()
    found = note(
        "lienard_section",
        section=section,
        sections=SECTIONS,
        distance_m=coarse_m,
        share=unusual_share,
    )
    place = _refine(leak, line, rows, flows[:, 0] + crossing * (flows[:, -1] - flows[:, 0]))
    rate_kg_s = float(lost_m3_s - earlier_m3_s.sum()) * model.density_kg_m3
    details = {"residual_m3_s": tuple(residuals.tolist()), "section_position_m": (coarse_m,)}
    return MethodEstimate(place, rate_kg_s, (found,), details)


def _rows_before(leak: FittedLeak, rows: Bools, has_heads: Bools) -> Bools:
    """Flag the last steady, leak-free blocks before the onset, at most as many as `rows` flags."""
    problem, onset_s = leak.fit.problem, leak.fit.events[leak.event].onset_s
    scatter = np.where(np.isnan(problem.series.value), 0.0, problem.variance)
    before = has_heads & (problem.series.end_s < onset_s)
    before &= ~leak.fit.linearised.leak_kg_s.any(axis=1)
    # As in `steady_rows`, a block whose error is several times the usual error holds a transient.
    before &= (scatter <= CLEAR_SD**2 * np.quantile(scatter[rows], 0.75, axis=0)).all(axis=1)
    before[np.flatnonzero(before)[: -rows.sum()]] = False
    return before


def _refine(leak: FittedLeak, line: Line, rows: Bools, nominal_m3_s: Floats) -> Place:
    """Return where the leak must be for the line to lose the head that the nominal flow would."""
    cut = cut_at(leak.network, leak.other_leaks()[0])
    tree = hang_from(cut.network, line.inlet)
    assert tree is not None
    path, draws = tree.path_to(line.outlet), leak.draws_m3_s(rows)
    after = tree.flows(draws)
    sound_m, before_m, after_m = (
        cut.network.head_losses(flow)[0].mean(axis=0)[path]
        for flow in (0 * after + nominal_m3_s[:, None], after - draws.sum(axis=1)[:, None], after)
    )
    step, share = locate_on_path(float(sound_m.sum()), before_m, after_m)
    return cut.on_whole(tree.place_on(int(path[step]), share))


LIENARD = second_opinion("lienard", "liquid", _why_not, _locate)
