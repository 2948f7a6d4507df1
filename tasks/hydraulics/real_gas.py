"""The transient flow of a real gas in any network, at temperatures that are given.

Each node holds the mass of half of the pipes that meet it, and each pipe carries one mass flow q:

    node:  V d(rho)/dt = the sum of the flows in - the draw
    pipe:  (L / A) dq/dt = p(start) - p(end) - f L q |q| / (2 D A^2 rho) - rho g rise
    gas:   rho = (1 - w) p / (Z R T),  with  dw/dt = heating d(ln p)/dt - w / heating_lasts_s

The term w is the warming by compression, which fades as the gas gives its heat to the wall.

Time steps use the implicit backward difference formula of second order (BDF2). Newton's method
solves each step for the integral of density over pressure, in which the matrix is symmetric.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2, head_gradient
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints, compiled, for_kernel
from leakflow.tasks.hydraulics.sparse import Pattern, factor, pattern_of, substitute

USUAL_RELATIVE_DENSITY = 0.62  # a typical pipeline gas; pure methane has 0.554
_AIR_J_KG_K = 287.05
_LONGEST_STEP_S = 150.0  # half of a five-minute block
_MOST_STEPS = 400  # between two given times
_LONGEST_RATIO = 2.4  # BDF2 is unstable where a step is over 1 + sqrt(2) times the one before
_MOST_ITERATIONS = 40
_TOLERANCE, _FLOW_TOLERANCE = 1e-4, 1e-2  # Newton's next step would be far smaller
_LEAST_Z = 0.3  # about Z at the critical point; it keeps the correlation positive


class GasLaw(NamedTuple):
    """Density is p / (Z R T), with Z by Papay's correlation."""

    gas_constant_j_kg_k: float
    critical_pa: float
    critical_k: float
    viscosity_pa_s: float
    realness: float = 1.0  # the share of the correlation's departure from an ideal gas
    heating: float = 0.0  # the share of a fast rise in pressure that goes into warming the gas
    heating_lasts_s: float = 3600.0

    @classmethod
    def natural(cls, relative_density: float, viscosity_pa_s: float) -> "GasLaw":
        """Return a natural gas, with Standing's pseudo-critical point."""
        d = relative_density
        critical_psi, critical_rankine = 677 + 15 * d - 37.5 * d**2, 168 + 325 * d - 12.5 * d**2
        return cls(_AIR_J_KG_K / d, critical_psi * 6894.757, critical_rankine / 1.8, viscosity_pa_s)

    def density_kg_m3(self, pressure_pa: float, temperature_k: float) -> float:
        """Return the density at an absolute pressure."""
        return _density(pressure_pa, *_coefficients(self, temperature_k))[0]

    def sound_speed_m_s(self, pressure_pa: float, temperature_k: float) -> float:
        """Return the isothermal speed of sound."""
        return 1 / math.sqrt(_density(pressure_pa, *_coefficients(self, temperature_k))[1])

    def with_sound_speed(self, speed_m_s: float, at_pa: float, at_k: float) -> "GasLaw":
        """Return the gas with the molar mass that gives it this isothermal speed of sound."""
        scale = (speed_m_s / self.sound_speed_m_s(at_pa, at_k)) ** 2
        return self._replace(gas_constant_j_kg_k=self.gas_constant_j_kg_k * scale)


@dataclass(frozen=True)
class GasFlow:
    """The network at each of the given times."""

    pressure_pa: Floats  # [time, node], absolute
    mass_kg: Floats  # [time, node]
    flow_kg_s: Floats  # [time, pipe]
    state: Floats  # resumes the run from the last time


def flow_gas(
    network: Network,
    law: GasLaw,
    time_s: Floats,
    held_node: Ints,
    held_pa: Floats,
    draw_kg_s: Floats,
    temperature_k: Floats,
    state: Floats | None = None,
    *,
    is_steady: bool = False,
    first_packing_kg_s: float = 0.0,
) -> GasFlow:
    """Run from pressures [time, held node], and draws and temperatures [time, node].

    All vary linearly between the times. With a `state` the first time is the earlier run's last;
    without one the run starts steady, but for an even packing. `is_steady` takes no mass to store.
    """
    size, ends = network.node_count, (network.start.tolist(), network.end.tolist())
    pattern = pattern_of(size, *map(tuple, ends))
    rank = pattern.rank
    by_rank, start, end = np.argsort(rank), rank[network.start], rank[network.end]
    given_pa = np.zeros((len(time_s), size))
    given_pa[:, rank[held_node]] = held_pa
    is_fresh = state is None
    state = np.zeros(4 * size + 2 * len(start) + 1) if state is None else np.array(state, float)
    if is_fresh:
        state[:size], state[4 * size : 4 * size + len(start)] = held_pa[0].max(), 1.0
    pressure_pa, mass_kg, flow_kg_s = _advance(
        start,
        end,
        pattern,
        network.at_nodes(network.volume_m3)[by_rank],
        for_kernel(
            [
                network.diameter_m,
                network.roughness_m,
                GRAVITY_M_S2 * network.length_m * network.friction_scale,
                GRAVITY_M_S2 * network.rise_m,
                network.length_m / network.area_m2,
            ]
        ),
        GasLaw(*map(float, law)),
        for_kernel(time_s),
        np.isin(by_rank, held_node),
        for_kernel([given_pa, draw_kg_s[:, by_rank], temperature_k[:, by_rank]]),
        state,
        len(time_s) if is_steady else int(is_fresh),
        float(first_packing_kg_s),
    )
    return GasFlow(pressure_pa[:, rank], mass_kg[:, rank], flow_kg_s, state)


@compiled
def _coefficients(law: GasLaw, temperature_k: float) -> tuple[float, float, float]:
    """Return 1 / (R T), and a and b of Z = 1 + a p + b p²."""
    reduced = temperature_k / law.critical_k
    return (
        1 / (law.gas_constant_j_kg_k * temperature_k),
        -3.52 * law.realness * math.exp(-2.26 * reduced) / law.critical_pa,
        0.274 * law.realness * math.exp(-1.878 * reduced) / law.critical_pa**2,
    )


@compiled
def _density(pressure_pa: float, ideal: float, a: float, b: float) -> tuple[float, float]:
    """Return the density, and its derivative by pressure."""
    z = max(1 + (a + b * pressure_pa) * pressure_pa, _LEAST_Z)
    return ideal * pressure_pa / z, ideal * max(1 - b * pressure_pa**2, 0.1) / z**2


@compiled
def _advance(
    start: Ints,
    end: Ints,
    pattern: Pattern,
    volume: Floats,
    pipe_table: Floats,
    law: GasLaw,
    time_s: Floats,
    held: Bools,
    given: Floats,
    state: Floats,
    steady_rows: int,
    first_packing: float,
) -> tuple[Floats, Floats, Floats]:
    nodes, pipes = len(volume), len(start)
    diameter, roughness, friction, lift, inertance = pipe_table
    p, warmth, mass, mass_gain = state[: 4 * nodes].reshape(4, nodes)
    q, q_gain = state[4 * nodes : -1].reshape(2, pipes)
    pressures, masses = np.empty((len(time_s), nodes)), np.empty((len(time_s), nodes))
    flows, matrix = np.empty((len(time_s), pipes)), np.empty(len(pattern.row))
    p_old, density, step, draw = np.empty((4, nodes))
    q_old, q_last, conductance = np.empty((3, pipes))
    gas, sink = np.empty((nodes, 3)), first_packing / volume.sum()
    for row in range(len(time_s)):
        is_steady, before = row < steady_rows, max(row - 1, 0)
        span_s = time_s[row] - time_s[before]
        count = 1 if is_steady else min(math.ceil(span_s / _LONGEST_STEP_S - 1e-9), _MOST_STEPS)
        for number in range(count):
            along, step_s = (number + 1) / count, span_s / count
            new = old = kept = 0.0  # the weights of this step's change and the last's, by second
            if not is_steady:
                ratio = step_s / state[-1] if step_s < _LONGEST_RATIO * state[-1] else 0.0
                new, old = (1 + 2 * ratio) / (1 + ratio) / step_s, ratio**2 / (1 + ratio) / step_s
                kept = math.exp(-0.5 * step_s / law.heating_lasts_s)
            for i in range(nodes):
                p_old[i] = p[i]
                if held[i]:
                    p[i] = given[0, before, i] + along * (given[0, row, i] - given[0, before, i])
                draw[i] = given[1, before, i] + along * (given[1, row, i] - given[1, before, i])
                draw[i] += sink * volume[i] * (row == 0)
                kelvin = given[2, before, i] + along * (given[2, row, i] - given[2, before, i])
                gas[i, 0], gas[i, 1], gas[i, 2] = _coefficients(law, kelvin)
                warmth[i] *= kept * kept
            for j in range(pipes):
                q_old[j] = q[j]
            heating, is_done = law.heating * kept, False
            for iteration in range(_MOST_ITERATIONS + 1):
                matrix.fill(0.0)
                for i in range(nodes):
                    cold, by_pressure = _density(p[i], gas[i, 0], gas[i, 1], gas[i, 2])
                    thinned = warmth[i] + heating * 2 * (p[i] - p_old[i]) / (p[i] + p_old[i])
                    density[i] = cold * max(1 - thinned, 0.2)
                    matrix[i] = new * volume[i] * max(by_pressure / cold - heating / p[i], 1e-10)
                    step[i] = (
                        old * mass_gain[i] - new * (volume[i] * density[i] - mass[i]) - draw[i]
                    )
                if is_done or iteration == _MOST_ITERATIONS:
                    break
                for j in range(pipes):
                    a, b, q_last[j] = start[j], end[j], q[j]
                    mean = 0.5 * (density[a] + density[b])
                    loss, slope, _ = head_gradient(
                        q[j], diameter[j], roughness[j], law.viscosity_pa_s
                    )
                    push = p[a] - p[b] - mean * lift[j]
                    push -= inertance[j] * (new * (q[j] - q_old[j]) - old * q_gain[j])
                    conductance[j] = 1 / (friction[j] * slope + mean * inertance[j] * new)
                    q[j] += (mean * push - friction[j] * loss) * conductance[j]
                    step[a] -= q[j]
                    step[b] += q[j]
                    matrix[a] += conductance[j]
                    matrix[b] += conductance[j]
                    if not (held[a] or held[b]):
                        matrix[pattern.of_link[j]] -= conductance[j]
                for i in range(nodes):
                    if held[i]:
                        step[i] = 0.0
                factor(matrix, pattern)
                substitute(matrix, pattern, step)
                moved, total = 0.0, 1.0
                for j in range(pipes):
                    q[j] += (step[start[j]] - step[end[j]]) * conductance[j]
                    moved, total = moved + abs(q[j] - q_last[j]), total + abs(q[j])
                is_done = moved < _FLOW_TOLERANCE * total
                for i in range(nodes):
                    share = max(-0.5, min(step[i] / (density[i] * p[i]), 1.0))
                    p[i] = max(p[i] * (1 + share), 1.0)
                    is_done &= abs(share) < (_TOLERANCE**2 if is_steady else _TOLERANCE)
            for i in range(nodes):
                warmth[i] += heating * 2 * (p[i] - p_old[i]) / (p[i] + p_old[i])
                mass_gain[i] = (volume[i] * density[i] - mass[i]) * (not is_steady)
                mass[i] = volume[i] * density[i]
            for j in range(pipes):
                q_gain[j] = (q[j] - q_old[j]) * (not is_steady)
            state[-1] = 0.0 if is_steady else step_s
        pressures[row], masses[row], flows[row] = p, mass, q
    return pressures, masses, flows
