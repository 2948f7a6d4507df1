"""Tatara and Kowalczuk's four models of isothermal gas flow, behind one interface.

See docs/gas.md. Pressures are absolute, and vary linearly between the given times.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import scipy  # which loads the slow `scipy.integrate` only when it is used

from leakflow.tasks.hydraulics import gas_kernels
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2, head_gradients
from leakflow.tasks.hydraulics.gas_grid import GasLine, build_grid, leak_shares, nodes_m
from leakflow.tasks.hydraulics.numerics import Floats, for_kernel

__all__ = ["MODELS", "GasLine", "GasModel", "GasRun", "run_gas", "stable_step_s"]

GasModel = Literal["base", "atm", "amda", "amss"]
MODELS: tuple[GasModel, ...] = get_args(GasModel)
_SOLVERS = {"base": gas_kernels.BASE, "atm": gas_kernels.ATM, "amda": gas_kernels.AMDA}
_PAPER_COURANT = 1 / 6
_LEAST_COURANT = 0.02
_AMDA_COURANT = 0.5


@dataclass(frozen=True)
class GasRun:
    """What a model gives at each of the given times."""

    inflow_kg_s: Floats
    outflow_kg_s: Floats
    mass_in_kg: Floats  # since the first time
    mass_out_kg: Floats
    pressure_pa: Floats  # [time, node]: the inlet, the cells' centres and the outlet
    state: Floats  # resumes the run from the last time


def run_gas(
    line: GasLine,
    time_s: Floats,
    inlet_pa: Floats,
    outlet_pa: Floats | None,
    *,
    model: GasModel = "atm",
    cells: int = 20,
    leak_m: Floats | None = None,
    leak_kg_s: Floats | None = None,
    state: Floats | None = None,
    implicit: bool = True,
    longest_step_s: float = 150.0,
    demand_kg_s: Floats | None = None,
) -> GasRun:
    """Return the flows that the end pressures drive, with leaks [time, leak] at `leak_m`.

    Without a `state` the run starts steady; with one, the first time is the earlier run's last.
    `implicit=False` is the paper's scheme, for which `stable_step_s` gives the `longest_step_s`.
    `demand_kg_s` sets the outflow in place of `outlet_pa`; pressures are NaN if it cannot be met.
    """
    by_demand = demand_kg_s is not None
    if by_demand == (outlet_pa is not None) or (by_demand and not implicit):
        raise ValueError("give either outlet_pa or, with the implicit scheme, demand_kg_s")
    time_s, inlet = for_kernel(time_s), for_kernel(inlet_pa)
    grid, reduction = build_grid(line, cells), line.reduction(nodes_m(line, cells))
    outlet = for_kernel(demand_kg_s) if by_demand else for_kernel(outlet_pa) * reduction[-1]
    shares = leak_shares(line, cells, for_kernel([] if leak_m is None else leak_m))
    leak = for_kernel(np.zeros((len(time_s), 0)) if leak_kg_s is None else leak_kg_s)
    if not (inlet.shape == outlet.shape == time_s.shape and (np.diff(time_s) > 0).all()):
        raise ValueError("times must rise, with one value for each end at each")
    if leak.shape != (len(time_s), len(shares)) or not len(time_s):
        raise ValueError("give at least one time, and leak_kg_s as [time, leak]")
    at_inlet, at_outlet = leak @ shares[:, 0], leak @ shares[:, -1]
    if model == "amss":
        flows, reduced = gas_kernels.steady(grid, inlet, outlet, leak, shares, by_demand)
        ends = np.array([flows[:, 0] + at_inlet, flows[:, -1] - at_outlet])
        masses = scipy.integrate.cumulative_trapezoid(ends, time_s, initial=0)
        state = _at_rest(flows[-1], reduced[-1], ends[0, -1], ends[1, -1])
        return GasRun(ends[0], ends[1], masses[0], masses[1], reduced / reduction, state)
    if state is None:
        flows, reduced = gas_kernels.steady(
            grid, inlet[:1], outlet[:1], leak[:1], shares, by_demand
        )
        state = _at_rest(
            flows[0], reduced[0], flows[0, 0] + at_inlet[0], flows[0, -1] - at_outlet[0]
        )
    elif len(state) != 4 * cells + 9:
        raise ValueError(f"the state is not from a run with {cells} cells")
    if model == "amda":  # the diagonals stand for the matrices only while steps are short
        longest_step_s = min(longest_step_s, _AMDA_COURANT * _crossing_s(line, cells))
    state = np.array(state, np.float64)
    scheme = _SOLVERS[model], implicit, by_demand, float(longest_step_s)
    ends, reduced = gas_kernels.advance(grid, time_s, inlet, outlet, leak, shares, state, *scheme)
    return GasRun(
        ends[0] + at_inlet, ends[1] - at_outlet, ends[2], ends[3], reduced / reduction, state
    )


def stable_step_s(
    line: GasLine, cells: int, flow_kg_s: Floats, pressure_pa: Floats
) -> float | None:
    """Return a step at which the paper's scheme is stable over these flows and pressures.

    Only friction, which damps at the rate lambda V / D, keeps it stable: the step must be under
    that rate times a segment's squared crossing time, and under four over the rate. Half of each
    is taken. None means that no step of a useful length will do: use the implicit scheme.
    """
    if np.min(flow_kg_s) * np.max(flow_kg_s) <= 0:
        return None
    flows = np.outer([np.abs(flow_kg_s).min(), np.abs(flow_kg_s).max()], np.ones(len(line.rise_m)))
    area_m2 = 0.25 * np.pi * line.diameter_m**2
    if line.friction_factor is None:
        pipes = for_kernel(line.diameter_m), for_kernel(line.roughness_m), line.viscosity_pa_s
        per_density = GRAVITY_M_S2 * area_m2 * head_gradients(flows, *pipes)[1]
    else:
        per_density = line.friction_factor * flows / (area_m2 * line.diameter_m)
    damping = per_density * line.friction_scale * line.sound_speed_m_s**2
    weakest, strongest = damping.min() / np.max(pressure_pa), damping.max() / np.min(pressure_pa)
    crossing_s = _crossing_s(line, cells)
    step_s = min(_PAPER_COURANT * crossing_s, 0.5 * weakest * crossing_s**2, 2 / strongest)
    return float(step_s) if step_s >= _LEAST_COURANT * crossing_s else None


def _crossing_s(line: GasLine, cells: int) -> float:
    """Return the time that sound takes over one of the paper's segments, half a cell."""
    return line.total_length_m / (2 * cells * line.sound_speed_m_s)


def _at_rest(flows: Floats, reduced_pa: Floats, inflow_kg_s: float, outflow_kg_s: float) -> Floats:
    """Return a steady state. With no last step, the end flows stand for the masses' increments."""
    values = np.concatenate([flows, reduced_pa])
    return np.concatenate([values, np.zeros_like(values), [inflow_kg_s, outflow_kg_s, 0.0]])
