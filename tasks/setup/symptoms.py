"""Ways in which leak-free readings can contradict a site file.

The limits are engineering judgement. They are wide, and pass whatever calibration could put right.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from leakflow.schemas.units import STANDARD_ATMOSPHERE_PA
from leakflow.tasks.hydraulics.network import parts_of
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.hydraulics.steady import solve_steady
from leakflow.tasks.hydraulics.tree import hang_from
from leakflow.tasks.model.pipeline import PipelineModel

_HIGHEST_PA = 4e7  # 400 bar, which is above any pipeline's rating
_SLACK_PA = 5e3  # a line with less pressure counts as unpressurised
_UNMETERED_WITHIN = 0.4  # the share by which unmetered customers may differ from their bills
_UNUSUAL_COST = 0.3  # added to the misfit of a line that is nearly unpressurised, or very fast
_SLOWEST_M_S = 0.02
_LOSS_RATIOS = (0.5, 2.5)  # of the measured head loss to that of the pipes as drawn
# A head may be off by this height, plus this share of the gauge's pressure.
_HEAD_SLACK_M = 2.0
_PRESSURE_SLACK = 0.01
_OFFSET_ATMOSPHERES = 0.7  # taking absolute pressure for gauge gives an offset of 1 atmosphere
_SCATTER_SHARE = 0.05  # of the head loss
_FEWEST_FOR_A_LINE = 12  # cases, to fit the measured head loss against the drawn one


class Symptom(NamedTuple):
    """A contradiction. Symptoms of a higher rank mean nothing until the lower ones are cured."""

    rank: tuple[int, int]
    text: str
    advice: str  # for when no simple change cures it


class Examiner:
    """Compares readings [case, sensor], in kg/s and gauge Pa, with the pipes as drawn."""

    def __init__(self, model: PipelineModel) -> None:
        self.model = model
        self._nodes = model.sensors.node[model.heads]
        self._tree = tree = hang_from(model.network, model.inlet)
        self._on_path = np.zeros((model.network.pipe_count, len(self._nodes)))
        for head, node in enumerate(self._nodes):
            if tree and node != model.inlet:
                self._on_path[tree.path_to(node), head] = 1.0
        is_pipe = ~np.isin(np.arange(model.network.pipe_count), model.network.devices)
        self._zones = parts_of(model.network, is_pipe)[self._nodes]
        self._solved: tuple[bytes, Floats, Floats] | None = None

    def first_symptom(self, readings: Floats) -> Symptom | None:
        """Return the most basic contradiction, if there is any."""
        by_flows = (self._balance, self._speeds, self._losses) if len(self.model.meters) else ()
        for test in (self._pressures, *by_flows):
            for symptom in test(readings):
                return symptom
        return None

    def misfit(self, readings: Floats) -> float:
        """Return how far the balance and head losses are off, to rank explanations by."""
        if not len(self.model.meters):
            return 0.0
        measured, drawn = self._drops_m(readings)
        off = np.abs(measured - drawn).sum() / (np.abs(drawn).sum() + len(drawn) * _HEAD_SLACK_M)
        is_slack = np.median(readings[:, self.model.gauges], axis=0) < _SLACK_PA
        is_fast = self._top_speeds_m_s(readings).max() > self.model.fluid.priors.fastest_m_s / 3
        unusual = float(is_slack.any()) + float(is_fast)
        return 5 * abs(self._imbalance(readings)) + float(off) + _UNUSUAL_COST * unusual

    def _pressures(self, readings: Floats) -> Iterator[Symptom]:
        for gauge in self.model.gauges.tolist():
            usual_pa = float(np.median(readings[:, gauge]))
            if not -STANDARD_ATMOSPHERE_PA < usual_pa < _HIGHEST_PA:
                why = "below a vacuum" if usual_pa < 0 else "more than a pipeline holds"
                text = f"{self.model.sensors.name[gauge]} reads {usual_pa / 1e5:,.4g} barg, {why}."
                yield Symptom((0, gauge), text, "Check its unit, and archive.missing_values.")

    def _imbalance(self, readings: Floats) -> float:
        """Return the usual net inflow, as a share of the larger of inflow and outflow."""
        signed = readings[:, self.model.meters] * self.model.boundary.inward
        if not self.model.boundary.is_fully_measured:  # only the mean of a forecast is known
            signed = signed.mean(axis=0, keepdims=True)
        larger = np.maximum(signed.clip(min=0).sum(axis=1), -signed.clip(max=0).sum(axis=1))
        flowing = larger > 0.2 * np.quantile(larger, 0.9)
        return (
            float(np.median(signed.sum(axis=1)[flowing] / larger[flowing])) if any(flowing) else 0
        )

    def _balance(self, readings: Floats) -> Iterator[Symptom]:
        share = self._imbalance(readings)
        flows = np.abs(readings[:, self.model.meters]).sum()
        forecast = np.abs(readings[:, self.model.boundary.unmeasured]).sum()
        unsure = 2 * _UNMETERED_WITHIN * forecast / (flows or 1.0)
        if abs(share) > self.model.fluid.priors.largest_imbalance + unsure:
            what = "enters is not seen to leave" if share > 0 else "leaves is not seen to enter"
            yield Symptom(
                (1, 0),
                f"The meters do not balance: {abs(share):.0%} of what {what}.",
                "Look for a flow without a meter, a wrong unit, or a leak in the baseline.",
            )

    def _top_speeds_m_s(self, readings: Floats) -> Floats:
        model = self.model
        speeds = np.abs(self._solve(readings)[0]) / model.network.area_m2
        usual_pa = np.median(readings[:, model.gauges]) if len(model.gauges) else 0.0
        speeds *= model.density_kg_m3 / np.maximum(model.fluid.density_at(np.array(usual_pa)), 1e-3)
        return np.asarray(np.quantile(speeds, 0.9, axis=0))

    def _speeds(self, readings: Floats) -> Iterator[Symptom]:
        model, high = self.model, self._top_speeds_m_s(readings)
        pipe = int(high.argmax())
        if not _SLOWEST_M_S < high[pipe] < model.fluid.priors.fastest_m_s:
            yield Symptom(
                (2, 0),
                f"The top speed would be {high[pipe]:,.3g} m/s, in pipe {model.pipe_name(pipe)}.",
                "Check the meters' units and diameter_m, and that the line flows in the baseline.",
            )

    def _losses(self, readings: Floats) -> Iterator[Symptom]:
        model = self.model
        # In a loop, the flows depend on what the devices do.
        if not model.can_locate or (len(model.device_losses) and not self._tree):
            return
        measured, drawn = self._drops_m(readings)
        names, top = (
            [model.sensors.name[head] for head in model.heads],
            self._most_upstream(readings),
        )
        pressure_m = np.abs(self._heads_m(readings) - model.network.elevation_m[self._nodes])
        slack_m = _HEAD_SLACK_M + _PRESSURE_SLACK * np.median(pressure_m, axis=0)
        low, high = np.sort(np.multiply.outer(_LOSS_RATIOS, drawn), axis=0)
        beyond_m = np.median(np.maximum(low - measured, measured - high), axis=0) - slack_m
        has_head = model.fluid.has_head
        advice = "Check their units and nodes, the elevations, and the pipes' sizes and roughness."
        if beyond_m[head := int(beyond_m.argmax())] > 0:
            found, due = np.median(measured[:, head]), np.median(drawn[:, head])
            text = f"is {found:,.1f} m, where the pipes as drawn would lose {due:,.1f} m"
            if not has_head:
                text = f"is {found / (due or np.nan):,.2g} times what the pipes as drawn would lose"
            yield Symptom(
                (3, 0), f"The loss from {names[top[head]]} to {names[head]} {text}.", advice
            )
        is_batched = bool(getattr(model.site.fluid, "products", ()))
        if not has_head or is_batched or model.pumps or not model.boundary.is_fully_metered:
            return
        for head, name in enumerate(names):
            offset_m, scatter_m = _unexplained_loss_m(measured[:, head], drawn[:, head])
            if scatter_m > max(slack_m[head], _SCATTER_SHARE * np.abs(drawn[:, head]).mean()):
                text = f"The loss from {names[top[head]]} to {name} wanders by {scatter_m:.1f} m"
                yield Symptom((3, 0), f"{text}, whatever the flow.", advice)
            least_m = _OFFSET_ATMOSPHERES * STANDARD_ATMOSPHERE_PA / model.pa_per_m
            if abs(offset_m) > max(least_m, slack_m[head]):
                text = f"{abs(offset_m):.1f} m of the head between {names[top[head]]} and {name}"
                yield Symptom((3, 0), f"{text} would remain without any flow.", advice)

    def _most_upstream(self, readings: Floats) -> Ints:
        """Return, for each head, the head furthest upstream with no pump or valve in between."""
        usual_m = np.median(self._solve(readings)[1], axis=0)
        in_zone_m = np.where(self._zones[:, None] == self._zones, usual_m, -np.inf)
        return np.asarray(in_zone_m.argmax(axis=1))

    def _drops_m(self, readings: Floats) -> tuple[Floats, Floats]:
        """Return the measured and the drawn falls [case, head] from the head furthest upstream."""
        if not self.model.can_locate:
            return np.zeros((1, 1)), np.zeros((1, 1))
        measured, drawn = self._heads_m(readings), self._solve(readings)[1]
        top = self._most_upstream(readings)
        return measured[:, top] - measured, drawn[:, top] - drawn

    def _heads_m(self, readings: Floats) -> Floats:
        model = self.model
        drawn_m = model.drawn_network.elevation_m
        height_m, values = (drawn_m - model.network.elevation_m)[self._nodes], readings.copy()
        level_m = height_m - height_m.mean()
        values[:, model.heads] = model.fluid.pseudo_pressure_pa(readings[:, model.heads], level_m)
        return model.heads_m(values)

    def _solve(self, readings: Floats) -> tuple[Floats, Floats]:
        """Return the flows [case, pipe] and relative heads [case, head] that the meters imply."""
        model, key = self.model, readings[:, self.model.meters].tobytes()
        if self._solved is None or self._solved[0] != key:
            draws = model.draws_m3_s(readings)
            if self._tree:  # spares compiling the solver
                flows = self._tree.flows(draws)
                self._solved = key, flows, -model.network.head_losses(flows)[0] @ self._on_path
            else:
                level_m = np.zeros((len(draws), 1))
                state = solve_steady(model.network, np.array([model.inlet]), level_m, draws)
                self._solved = key, state.flow_m3_s, state.head_m[:, self._nodes]
        return self._solved[1:]


def _unexplained_loss_m(measured_m: Floats, drawn_m: Floats) -> tuple[float, float]:
    """Return the offset and the scatter of the measured head loss about its line on the drawn one.

    The offset is 0 unless it is beyond doubt.
    """
    if len(drawn_m) < _FEWEST_FOR_A_LINE or drawn_m.std() <= 1e-6 * np.abs(drawn_m).mean():
        return 0.0, 0.0
    line, covariance = np.polyfit(drawn_m, measured_m, 1, cov=True)
    left_m = measured_m - np.polyval(line, drawn_m)
    scatter_m = float(np.subtract(*np.quantile(left_m, [0.84, 0.16]))) / 2
    if line[0] < _LOSS_RATIOS[0]:  # the fall hardly follows the flow, as between fixed heads
        return 0.0, scatter_m
    # The meters' noise biases the slope towards zero, which gives a false offset. The reverse
    # regression has the opposite bias, so the two bound the true offset.
    explained = 1 - left_m.var() / measured_m.var()
    steep_m = measured_m.mean() - line[0] / explained * drawn_m.mean()
    offset_m = float(np.median([0.0, line[1], steep_m]))  # the lesser, if they agree in sign
    return offset_m * (abs(offset_m) > 10 * np.sqrt(covariance[1, 1])), scatter_m
