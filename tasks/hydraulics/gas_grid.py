"""A gas line, and the staggered grid on which it is solved.

Pressures sit at the cells' centres and flows on their faces; the paper's N segments are N / 2
cells. The grid works in reduced pressure, p exp(g height / sound speed^2), in which gravity
drops out of the equations: steady states are exact on any grid, level or inclined.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.numerics import Floats, Ints, for_kernel


@dataclass(frozen=True)
class GasLine:
    """Pipes in series, from inlet to outlet, carrying an isothermal gas."""

    length_m: Floats
    diameter_m: Floats
    rise_m: Floats
    roughness_m: Floats
    friction_scale: Floats
    sound_speed_m_s: float
    viscosity_pa_s: float
    friction_factor: float | None = None  # a constant in place of the friction law; also scaled

    @property
    def total_length_m(self) -> float:
        """The distance from inlet to outlet."""
        return float(np.sum(self.length_m))

    @property
    def joints_m(self) -> Floats:
        """The distance of each pipe's ends from the inlet."""
        return np.concatenate([[0.0], np.cumsum(self.length_m)])

    def reduction(self, distance_m: Floats) -> Floats:
        """Return reduced over true pressure at these distances."""
        height_m = np.interp(distance_m, self.joints_m, np.append(0.0, np.cumsum(self.rise_m)))
        factor: Floats = np.exp(GRAVITY_M_S2 * height_m / self.sound_speed_m_s**2)
        return factor

    def resistance_share(self, distance_m: Floats) -> Floats:
        """Return the share of the line's resistance to flow that lies before each distance."""
        ends = np.union1d(self.joints_m, np.linspace(0, self.total_length_m, 65))
        return np.interp(distance_m, ends, self._resistance_before(ends))

    def distance_at(self, resistance_share: Floats) -> Floats:
        """Return the inverse of `resistance_share`."""
        ends = np.union1d(self.joints_m, np.linspace(0, self.total_length_m, 65))
        return np.interp(resistance_share, self._resistance_before(ends), ends)

    def _resistance_before(self, ends_m: Floats) -> Floats:
        pipe = _span_of(self.joints_m, ends_m)
        diameter_m = self.diameter_m[pipe]
        resistance = _integral(self, ends_m, 2) * self.friction_scale[pipe] / diameter_m**5
        if self.friction_factor is None:  # Colebrook's fully rough limit, where gas lines run
            resistance /= np.log10(np.maximum(self.roughness_m[pipe], 1e-6) / diameter_m / 3.7) ** 2
        before: Floats = np.append(0.0, np.cumsum(resistance)) / resistance.sum()
        return before


class Grid(NamedTuple):
    """A line as the kernels take it. A piece lies within one pipe and one face's reach."""

    capacity_kg_pa: Floats  # by cell
    inertance_per_m: Floats  # by face
    face: Ints  # by piece, as are the next three
    diameter_m: Floats
    roughness_m: Floats
    weight: Floats  # turns `head_gradient` of a mass flow into a fall in squared pressure
    viscosity_pa_s: float
    friction_factor: float  # NaN for the friction law


def nodes_m(line: GasLine, cells: int) -> Floats:
    """Return where pressures are known: the inlet, each cell's centre and the outlet."""
    shares: Floats = np.concatenate([[0.0], (np.arange(cells) + 0.5) / cells, [1.0]])
    return line.total_length_m * shares


def build_grid(line: GasLine, cells: int) -> Grid:
    """Return the line in cells of equal length."""
    area_m2, speed_squared = 0.25 * np.pi * line.diameter_m**2, line.sound_speed_m_s**2
    faces_m, known_m = np.linspace(0, line.total_length_m, cells + 1), nodes_m(line, cells)
    parts_m, pieces_m = np.union1d(faces_m, line.joints_m), np.union1d(known_m, line.joints_m)
    volume_m3 = area_m2[_span_of(line.joints_m, parts_m)] * _integral(line, parts_m, -1)
    pipe, face = _span_of(line.joints_m, pieces_m), _span_of(known_m, pieces_m)
    reach_m = _integral(line, pieces_m, 2) * line.friction_scale[pipe]
    return Grid(
        for_kernel(np.bincount(_span_of(faces_m, parts_m), volume_m3) / speed_squared),
        for_kernel(np.bincount(face, _integral(line, pieces_m, 1) / area_m2[pipe])),
        face,
        for_kernel(line.diameter_m[pipe]),
        for_kernel(line.roughness_m[pipe]),
        2 * GRAVITY_M_S2 * speed_squared * reach_m,
        float(line.viscosity_pa_s),
        np.nan if line.friction_factor is None else float(line.friction_factor),
    )


def leak_shares(line: GasLine, cells: int, leak_m: Floats) -> Floats:
    """Return [leak, node]: each leak split between the nodes on either side (eq. 10-11)."""
    if not len(leak_m):
        return np.zeros((0, cells + 2))
    node = np.arange(cells + 2)
    along = np.interp(
        line.resistance_share(leak_m), line.resistance_share(nodes_m(line, cells)), node
    )
    shares: Floats = np.maximum(1 - np.abs(along[:, None] - node), 0)
    return shares


def _span_of(bounds_m: Floats, ends_m: Floats) -> Ints:
    """Return the span of `bounds_m` that holds each stretch between `ends_m`."""
    return np.searchsorted(bounds_m[1:-1], 0.5 * (ends_m[1:] + ends_m[:-1])).astype(np.int64)


def _integral(line: GasLine, ends_m: Floats, power: int) -> Floats:
    """Integrate a power of the reduction over each straight stretch between `ends_m`."""
    factor = line.reduction(ends_m) ** power
    integral_m: Floats = np.diff(ends_m) * factor[:-1] * exprel(np.diff(np.log(factor)))
    return integral_m
