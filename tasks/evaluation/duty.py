"""Keep a site flowing in its trials, where the site file does not say what drives the flow."""

import numpy as np
from scipy.optimize import brentq

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Scenario
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.site_network import distinct_devices
from leakflow.tasks.simulation.archive import nominal_inflow_kg_s
from leakflow.tasks.simulation.hydraulics import SteadyStates
from leakflow.tasks.simulation.operation import plan_operation
from leakflow.tasks.simulation.scheme import device_losses_m, tank_areas_m2

# These values are engineering judgement.
_DESIGN_SPEED_M_S = 1.0  # for which mains are commonly sized
# A simulated flow below this share of the archive's flow counts as a line at rest. A pump that runs
# for part of the day passes only a few times the mean draw, so that case stays above the share.
_LEAST_SHARE = 0.1
_MOST_LIFT_M = 2000.0  # the upper end of the search for a pump's lift


def with_duty(
    model: PipelineModel, scenario: Scenario, recorded_kg_s: float | None
) -> tuple[Scenario, float]:
    """Return the scenario with a working flow, and its inflow [kg/s]; or raise InputError.

    A rising main stands still if nothing draws from its tank, or if its pump has no curve and the
    assumed lift is too small. It then gets the archive's usual flow, or else the design speed.
    """
    site, pipes = model.site, model.site.pipes.values()
    area_m2 = np.pi / 4 * min(pipe.diameter_m for pipe in pipes) ** 2
    duty_kg_s = recorded_kg_s or _DESIGN_SPEED_M_S * area_m2 * model.density_kg_m3
    has_customers = any(node.demand_m3_s for node in site.nodes.values())
    least_kg_s = 0.0 if has_customers else _LEAST_SHARE * duty_kg_s
    names, tanks = list(site.nodes), tank_areas_m2(model)
    if not tanks:
        scenario = _with_lift(model, scenario, least_kg_s, duty_kg_s)
    elif nominal_inflow_kg_s(site, scenario) <= _LEAST_SHARE * duty_kg_s:
        outlets = {s.node for s in site.sensors.values() if s.measures == "outflow"}
        drawn_from = [names[tank] for tank in tanks if names[tank] in outlets]
        flows_kg_s = {name: duty_kg_s / len(drawn_from) for name in drawn_from}
        scenario = scenario.model_copy(update={"flows_kg_s": scenario.flows_kg_s | flows_kg_s})
    inflow_kg_s = nominal_inflow_kg_s(site, scenario)
    # Without an archive or a tank, the site file's heads may well mean a slow flow.
    if not inflow_kg_s > (least_kg_s if tanks or recorded_kg_s else 0.0):
        raise InputError(
            f"nodes.{names[min(tanks)]}: nothing draws from this tank, so the trials would have "
            "no flow; add its outflow meter or its demand_m3_s, or use --replay"
            if tanks
            else "nodes: nothing flows between the heads that they give; check head_m, and give "
            "any pump in [pumps] or as a pump_curve"
        )
    return scenario, inflow_kg_s


def _with_lift(
    model: PipelineModel, scenario: Scenario, least_kg_s: float, duty_kg_s: float
) -> Scenario:
    """Raise the lift of the pumps without a curve, if that is what holds their flow back."""
    devices = distinct_devices(model.site)
    is_free = [name in model.site.pumps and not curve for name, curve in devices.items()]
    if not (any(is_free) and model.fluid.settles_quickly):
        return scenario

    def lifted(more_m: float) -> Scenario:
        losses_m = device_losses_m(model, scenario) - more_m * np.array(is_free)
        return scenario.model_copy(
            update={"losses_m": dict(zip(devices, losses_m.tolist(), strict=True))}
        )

    def pumped_kg_s(more_m: float) -> float:
        operation = plan_operation(model, lifted(more_m), np.random.default_rng(scenario.seed))
        (states := SteadyStates(operation))(np.zeros(1))
        flow_m3_s = states.flow_m3_s[0, operation.cut.network.devices[is_free]]
        return float(flow_m3_s.max() * model.density_kg_m3)

    if pumped_kg_s(0.0) > least_kg_s or pumped_kg_s(_MOST_LIFT_M) <= duty_kg_s:
        return scenario
    return lifted(brentq(lambda more_m: pumped_kg_s(more_m) - duty_kg_s, 0.0, _MOST_LIFT_M))
