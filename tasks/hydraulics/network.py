"""A pipe network as arrays, and the same network cut open at its leaks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from leakflow.tasks.hydraulics.elevation import ElevationProfile
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2, head_gradients
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints, for_kernel

# A piece of no length would make the network's matrix singular.
_SHORTEST_PIECE = 1e-6
# Of one pipe. It bounds the cost of the models that cut a pipe at its bends.
_MOST_BENDS = 24


class Place(NamedTuple):
    """A point on a pipe, as the share of its length from its start."""

    pipe: int
    fraction: float


@dataclass(frozen=True)
class Network:
    """Nodes and pipes by index. Flow is positive from `start` to `end`."""

    elevation_m: Floats
    start: Ints
    end: Ints
    length_m: Floats
    diameter_m: Floats
    roughness_m: Floats
    wave_speed_m_s: Floats
    friction_scale: Floats
    viscosity_m2_s: float
    # A pump or a valve is a very short pipe, with a loss of its own: see `LossCurve`.
    devices: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    device_curves: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    profiles: Mapping[int, ElevationProfile] = field(default_factory=dict)  # of pipes that bend

    @property
    def node_count(self) -> int:
        return len(self.elevation_m)

    @property
    def pipe_count(self) -> int:
        return len(self.start)

    @property
    def area_m2(self) -> Floats:
        return 0.25 * np.pi * self.diameter_m**2

    @property
    def volume_m3(self) -> Floats:
        return self.area_m2 * self.length_m

    @property
    def rise_m(self) -> Floats:
        return self.elevation_m[self.end] - self.elevation_m[self.start]

    @property
    def travel_s(self) -> Floats:
        """The time that a pressure wave takes along each pipe."""
        return self.length_m / self.wave_speed_m_s

    @property
    def storage_m2(self) -> Floats:
        """The volume that each pipe takes up per metre of head."""
        return GRAVITY_M_S2 * self.area_m2 * self.length_m / self.wave_speed_m_s**2

    @property
    def inertance_s2_m2(self) -> Floats:
        """The head that each pipe needs per unit rate of change of its flow."""
        return self.length_m / (GRAVITY_M_S2 * self.area_m2)

    @cached_property
    def relief_m(self) -> float:
        """The height from the lowest point of the pipes to the highest."""
        bends_m = [self.elevation_at_m(place) for place in self.bends()]
        return float(np.ptp(np.append(self.elevation_m, bends_m)))

    def elevation_at_m(self, place: Place) -> float:
        """Return the elevation of a place."""
        (pipe, fraction), profile = place, self.profiles.get(place.pipe)
        start_m, end_m = self.elevation_m[self.start[pipe]], self.elevation_m[self.end[pipe]]
        straight_m = float(start_m + fraction * (end_m - start_m))
        return straight_m + (profile.above_at_m(fraction) if profile else 0.0)

    def slope_at_m(self, place: Place) -> float:
        """Return the derivative of a place's elevation by its fraction."""
        (pipe, fraction), profile = place, self.profiles.get(place.pipe)
        return float(self.rise_m[pipe]) + (profile.slope_at_m(fraction) if profile else 0.0)

    def bends(self) -> list[Place]:
        """Return the summits, dips and other large bends between the nodes."""
        return [Place(p, f) for p, one in self.profiles.items() for f in one.bends(_MOST_BENDS)]

    def incidence(self) -> Floats:
        """Return [pipe, node]: +1 where a pipe ends and -1 where it starts."""
        nodes = np.arange(self.node_count)
        return np.where(self.end[:, None] == nodes, 1.0, 0.0) - np.where(
            self.start[:, None] == nodes, 1.0, 0.0
        )

    def at_nodes(self, by_pipe: Floats) -> Floats:
        """Return an amount [..., pipe] with half of it at each end."""
        return 0.5 * by_pipe @ np.abs(self.incidence())

    def node_means(self, by_pipe: Floats) -> Floats:
        """Return the mean of values [..., pipe] over the volume about each node."""
        return self.at_nodes(by_pipe * self.volume_m3) / self.at_nodes(self.volume_m3)

    def curve_losses(self, flow_m3_s: Floats) -> tuple[Floats, Floats]:
        """Return the devices' losses by their curves, and the slopes, for flows [case, pipe]."""
        (constant, linear, square), flow_m3_s = self.device_curves.T, flow_m3_s[:, self.devices]
        growth = square * np.abs(flow_m3_s)
        return constant + (linear + growth) * flow_m3_s, np.maximum(linear + 2 * growth, 0.0)

    def head_losses(self, flow_m3_s: Floats) -> Floats:
        """Return [loss, its derivative by flow, by ln roughness] for flows [case, pipe]."""
        gradients = head_gradients(
            for_kernel(flow_m3_s), self.diameter_m, self.roughness_m, self.viscosity_m2_s
        )
        return gradients * (self.length_m * self.friction_scale)


@dataclass(frozen=True)
class CutNetwork:
    """A network with a node at each leak. Original nodes and pipes keep their indices."""

    network: Network
    parent: Ints  # the original pipe of each piece
    leak_node: Ints
    piece_before: Ints  # for each leak, the piece that ends at it
    piece_after: Ints
    begins: Floats  # by piece: the fractions of its pipe that it spans
    ends: Floats

    def on_whole(self, place: Place) -> Place:
        """Return a place on a piece as a place on the original pipe."""
        begin, end = self.begins[place.pipe], self.ends[place.pipe]
        return Place(int(self.parent[place.pipe]), float(begin + place.fraction * (end - begin)))

    def node_shares(self, places: Sequence[Place]) -> Floats:
        """Return [place, node]: each place on an original pipe, split between its piece's ends."""
        shares = np.zeros((len(places), self.network.node_count))
        for row, (pipe, fraction) in zip(shares, places, strict=True):
            piece = np.where((self.parent == pipe) & (self.begins <= fraction), self.begins, -1)
            at = int(piece.argmax())
            far = (fraction - self.begins[at]) / (self.ends[at] - self.begins[at])
            row[[self.network.start[at], self.network.end[at]]] = 1 - far, far
        return shares

    def shares_beyond(self, places: Sequence[Place]) -> Floats:
        """Return [place, piece]: how much of each piece lies on a place's pipe, and past it."""
        pipe, fraction = np.reshape(places, (-1, 2)).T[:, :, None]
        return np.asarray(
            (self.parent == pipe) * ((self.ends - fraction) / (self.ends - self.begins)).clip(0, 1)
        )

    def pipe_means(self, by_piece: Floats) -> Floats:
        """Return values [case, piece] as means along each original pipe."""
        means = np.zeros((self.parent.max() + 1, len(by_piece)))
        np.add.at(means, self.parent, (by_piece * (self.ends - self.begins)).T)
        return means.T


def cut_into_cells(network: Network, count: int) -> CutNetwork:
    """Return the network in about this many pieces, which are equal between its nodes and bends."""
    places, counts = network.bends(), count * network.length_m / network.length_m.sum()
    for pipe in range(network.pipe_count):
        bends = [place.fraction for place in places if place.pipe == pipe]
        for begin, end in pairwise([0.0, *bends, 1.0]):
            pieces = int(np.ceil(counts[pipe] * (end - begin)))
            places += [Place(pipe, begin + (end - begin) * i / pieces) for i in range(1, pieces)]
    return cut_at(network, sorted(places))


def cut_at(network: Network, places: Sequence[Place]) -> CutNetwork:
    """Return the network with a new node at each place. The pieces are straight."""
    count = len(places)
    parent = np.array([*range(network.pipe_count), *(place.pipe for place in places)], np.int64)
    start, end = network.start[parent], network.end[parent]
    begins, ends = np.zeros(len(parent)), np.ones(len(parent))
    elevation_m = np.concatenate([network.elevation_m, np.zeros(count)])
    leak_node = network.node_count + np.arange(count)
    after, before = network.pipe_count + np.arange(count), np.zeros(count, np.int64)
    last_piece = np.arange(network.pipe_count)
    for leak in sorted(range(count), key=lambda index: places[index]):
        pipe, fraction = places[leak]
        before[leak], last_piece[pipe] = last_piece[pipe], after[leak]
        end[before[leak]] = start[after[leak]] = leak_node[leak]
        ends[before[leak]] = begins[after[leak]] = fraction
        elevation_m[leak_node[leak]] = network.elevation_at_m(places[leak])
    pieces = replace(
        network,
        elevation_m=elevation_m,
        start=start,
        end=end,
        length_m=network.length_m[parent] * np.maximum(ends - begins, _SHORTEST_PIECE),
        diameter_m=network.diameter_m[parent],
        roughness_m=network.roughness_m[parent],
        wave_speed_m_s=network.wave_speed_m_s[parent],
        friction_scale=network.friction_scale[parent],
        profiles={},
    )
    return CutNetwork(pieces, parent, leak_node, before, after, begins, ends)


def parts_of(network: Network, joins: Bools) -> Ints:
    """Return for each node the number of its part, when only some pipes join them."""
    ends = network.start[joins], network.end[joins]
    graph = coo_array((np.ones(joins.sum()), ends), (network.node_count,) * 2)
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def shortest_paths(network: Network, cost: Floats, source: int) -> Floats:
    """Return the least total cost, given by pipe, from a node to each node."""
    ends = tuple(network.start.tolist()), tuple(network.end.tolist())
    return _least_costs(network.node_count, ends, tuple(cost.tolist()), int(source)).copy()


@lru_cache(maxsize=64)  # each day asks for the same few
def _least_costs(
    nodes: int, ends: tuple[tuple[int, ...], ...], cost: tuple[float, ...], source: int
) -> Floats:
    least: Floats = dijkstra(cost_graph(nodes, np.array(ends), np.array(cost)), False, source)
    return least


def cost_graph(nodes: int, ends: Ints, cost: Floats) -> csr_array:
    """Return the costs of pipes with these ends [end, pipe] as a graph, for SciPy's `dijkstra`."""
    # A sparse matrix would add the costs of parallel pipes, so only the cheapest is entered.
    order = np.argsort(cost)
    pairs, first = np.unique(ends[:, order], return_index=True, axis=1)
    return coo_array((cost[order][first], tuple(pairs)), (nodes, nodes)).tocsr()


def distances_m(network: Network, place: Place) -> Floats:
    """Return the shortest distance along the pipes from a place to each node, and to itself."""
    cut = cut_at(network, [place]).network
    return shortest_paths(cut, cut.length_m, network.node_count)


def node_offsets(network: Network, falls: Floats) -> Floats:
    """Return what extra falls [case, pipe] add at each node, in the mean nothing.

    Round a loop the flows give way, the more so in the wider pipes.
    """
    incidence, weight = network.incidence(), network.diameter_m**5 / network.length_m
    weighted = incidence.T * weight / weight.max()
    return -falls @ np.linalg.solve(weighted @ incidence + 1e-3, weighted).T
