"""The pressures that a district's pipes should give, and how a leak would change them.

The model is driven by what is measured: the flows of the meters, the levels of the tanks, and each
section's net inflow, which the customers share in proportion to their bills. Its outputs are the
heads at the loggers and, where several sources feed one section, the flow of each further source.

A leak at a node takes water that the model had spread over the customers. Its signature is

    s = R (shares of the customers) - R (node),

where R holds the outputs' responses to a unit of inflow at each node. One factorisation and one
adjoint solve for each output give all of R (Perez et al. 2011 compare residuals with such columns).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.network import Network, parts_of
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.hydraulics.steady import SteadyState, solve_steady
from leakflow.tasks.model.district.layout import District
from leakflow.tasks.model.site_network import build_network

# Newton's method leaves an error of about the square of this share, which is far below a logger's
# resolution. It saves about half of the iterations.
_FLOW_TOLERANCE = 5e-3


class HeldHead(NamedTuple):
    """A node whose head the model takes as given."""

    node: int
    head_m: float  # for a tank, of its floor; NaN if it is unknown
    level: int = -1  # the sensor of a tank's level
    fed_from: int = -1  # the node before the valve or pump that holds this head


class Linearisation(NamedTuple):
    """The model's derivatives in one state."""

    by_inflow: Floats  # [output, node], for each kg/s
    by_loss: Floats  # [output, pipe], for each metre of further head loss
    loss_m: Floats  # by pipe


@dataclass(frozen=True)
class DistrictNetwork:
    """A district's pipes. A state is a row of all readings, then each section's net inflow."""

    district: District
    network: Network  # the pipes, and then the valves and pumps that the water simply passes
    held: tuple[HeldHead, ...]
    metered_draws: Floats  # [sensor, node]: what each kg/s of a meter takes from each node
    shares: Floats  # [section, node]: the customers' shares of the net inflow
    background_kg_s: Floats  # by node: a constant draw, with a sum of zero in each section
    sources: tuple[tuple[int, int], ...]  # of each flow output: its held head, and its meter

    @property
    def output_count(self) -> int:
        return len(self.district.gauges) + len(self.sources)

    @cached_property
    def output_sensors(self) -> Ints:
        """The sensor of each output: the loggers, and then the sources' meters."""
        return np.array([*self.district.gauges, *(meter for _, meter in self.sources)], np.int64)

    @cached_property
    def pipe_sections(self) -> Ints:
        """By pipe of the site file: its section."""
        district = self.district
        return np.array([district.section_of_pipe[pipe] for pipe in district.site.pipes], np.int64)

    @cached_property
    def floating(self) -> Bools:
        """Flag [part, output] the loggers of each part whose source has an unknown head."""
        part = parts_of(self.network, np.ones(self.network.pipe_count, bool))
        unknown = np.unique([part[one.node] for one in self.held if np.isnan(one.head_m)])
        flags = unknown[:, None] == part[self.district.sensors.node[self.output_sensors]]
        flags[:, len(self.district.gauges) :] = False
        return np.asarray(flags[flags.any(axis=1)])

    @cached_property
    def drivers(self) -> Ints:
        """The columns of a state that the model needs."""
        levels = [one.level for one in self.held if one.level >= 0]
        nets = len(self.metered_draws) + np.arange(len(self.shares))
        return np.array([*np.flatnonzero(self.metered_draws.any(axis=1)), *levels, *nets], np.int64)

    def measured(self, states: Floats) -> Floats:
        """Return the outputs as they were read: heads [m], and then flows [kg/s]."""
        outputs, gauges = states[:, self.output_sensors], self.district.gauges
        outputs[:, : len(gauges)] /= self.district.pa_per_m
        outputs[:, : len(gauges)] += self.network.elevation_m[self.district.sensors.node[gauges]]
        return outputs

    def leak_draws(self, pipes: Ints, fractions: Floats) -> Floats:
        """Return [leak, node]: how 1 kg/s at each place changes the draws, at one net inflow."""
        draws, rows = -self.shares[self.pipe_sections[pipes]], np.arange(len(pipes))
        draws[rows, self.network.start[pipes]] += 1 - fractions
        draws[rows, self.network.end[pipes]] += fractions
        return draws

    def predict(self, states: Floats, leak_kg_s: Floats | float = 0.0) -> Floats:
        """Return [case, output], given the leaks' draws by node; NaN if a driver is unknown."""
        return self.predict_with_losses(states, leak_kg_s)[0]

    def predict_with_losses(
        self, states: Floats, leak_kg_s: Floats | float
    ) -> tuple[Floats, Floats]:
        """Return the same, and the head losses [case, pipe]."""
        outputs = np.full((len(states), self.output_count), np.nan)
        heads_m = np.full((len(states), self.network.node_count), np.nan)
        rows = np.flatnonzero(np.isfinite(states[:, self.drivers]).all(axis=1))
        if len(rows):
            solved = self._solve(states[rows], np.broadcast_to(leak_kg_s, heads_m.shape)[rows])
            rows, supplies_m3_s = rows[solved.converged], solved.supply_m3_s[solved.converged]
            heads_m[rows] = solved.head_m[solved.converged]
            outputs[rows] = np.c_[
                heads_m[:, self.district.sensors.node[self.district.gauges]][rows],
                supplies_m3_s[:, [held for held, _ in self.sources]] * self.district.density_kg_m3,
            ]
        return outputs, heads_m[:, self.network.start] - heads_m[:, self.network.end]

    def linearise(self, state: Floats, leak_kg_s: Floats | float = 0.0) -> Linearisation:
        """Return the derivatives in one state."""
        gauges = self.district.sensors.node[self.district.gauges]
        heads, supplies, conductance, loss_m = self._responses(state, leak_kg_s, gauges)
        by_inflow = np.vstack(
            [heads / self.district.density_kg_m3, supplies[[held for held, _ in self.sources]]]
        )
        # A further loss in a pipe holds back flow, as an inflow at its start and a draw at its end.
        across = by_inflow[:, self.network.start] - by_inflow[:, self.network.end]
        return Linearisation(by_inflow, across * conductance * self.district.density_kg_m3, loss_m)

    def signatures(self, linear: Linearisation) -> Floats:
        """Return [2, output, pipe]: the signature of 1 kg/s at each pipe's start and at its end."""
        count = len(self.pipe_sections)
        spread = (linear.by_inflow @ self.shares.T)[:, self.pipe_sections]
        ends = self.network.start[:count], self.network.end[:count]
        return np.array([spread - linear.by_inflow[:, nodes] for nodes in ends])

    def added_losses_m(self, state: Floats, leak_kg_s: Floats, added_kg_s: Floats) -> Floats:
        """Return [case, pipe]: the head loss that each case's further draws add in one state."""
        draws = np.vstack([leak_kg_s, leak_kg_s + added_kg_s])
        losses_m = self.predict_with_losses(np.tile(state, (len(draws), 1)), draws)[1]
        return np.asarray(losses_m[1:] - losses_m[0])

    def _responses(
        self, state: Floats, leak_kg_s: Floats | float, nodes: Ints
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the responses of heads and of supplies, and each pipe's conductance and loss."""
        network, held = self.network, np.array([one.node for one in self.held])
        ends = np.array([network.start, network.end])
        which, side, pipe = np.nonzero(ends == held[:, None, None])
        solved = self._solve(state[None], leak_kg_s, np.r_[nodes, ends[1 - side, pipe]])
        loss_m, slope, _ = network.head_losses(solved.flow_m3_s)[:, 0]
        slope[network.devices] += network.curve_losses(solved.flow_m3_s)[1][0]
        heads, beside = np.split(solved.response_s_m2[0], [len(nodes)])
        supplies = np.zeros((len(held), network.node_count))
        np.subtract.at(supplies, which, beside / slope[pipe, None])
        supplies[np.arange(len(held)), held] = -1.0
        # The supply of a valve's outlet is a draw before that valve.
        before = np.array([one.fed_from for one in self.held])
        is_fed = before >= 0
        chained = np.linalg.solve(np.eye(len(held)) + supplies[:, before] * is_fed, supplies)
        return heads - (heads[:, before] * is_fed) @ chained, np.asarray(chained), 1 / slope, loss_m

    def _solve(
        self, states: Floats, leak_kg_s: Floats | float, probes: Ints | None = None
    ) -> SteadyState:
        values, net_kg_s = np.split(np.nan_to_num(states), [len(self.metered_draws)], axis=1)
        meters = np.flatnonzero(self.metered_draws.any(axis=1))
        draws_kg_s = values[:, meters] @ self.metered_draws[meters] + net_kg_s @ self.shares
        node, head_m, level, fed_from = map(np.array, zip(*self.held, strict=True))
        heads_m = np.nan_to_num(head_m) + values[:, level] * (level >= 0) / self.district.pa_per_m
        return solve_steady(
            self.network,
            node,
            heads_m,
            (draws_kg_s + self.background_kg_s + leak_kg_s) / self.district.density_kg_m3,
            probe_node=probes,
            fed_from=fed_from,
            flow_tolerance=_FLOW_TOLERANCE,
        )

    def adjusted(
        self, friction: Floats, shares: Floats, background_kg_s: Floats
    ) -> "DistrictNetwork":
        """Return the model with a factor on each pipe's friction, and with other draws."""
        network = replace(self.network, friction_scale=friction)
        return replace(self, network=network, shares=shares, background_kg_s=background_kg_s)


def build_district_network(district: District) -> DistrictNetwork | None:
    """Return the model as drawn; None if the district has no pipes or no loggers."""
    site, sensors = district.site, district.sensors
    if not (site.pipes and len(district.gauges)):
        return None
    index = {name: number for number, name in enumerate(site.nodes)}
    held, transfers, passed = _boundaries(district, index)
    links = {
        key: {k: v for k, v in getattr(site, key).items() if k in passed}
        for key in ("pumps", "valves")
    }
    draws = np.zeros((len(sensors), len(index)))
    held_at, sources = {one.node: number for number, one in enumerate(held)}, []
    for meter in sensors.measuring("flow"):
        if (node := int(sensors.node[meter])) not in held_at:
            draws[meter, node] = -sensors.inward[meter]
        elif (
            sensors.inward[meter] > 0
            and (sensors.node == node)[sensors.measuring("flow")].sum() == 1
        ):
            sources.append((held_at[node], int(meter)))
    for meter, from_node, to_node in transfers:
        draws[meter, [from_node, to_node]] = 1.0, -1.0
    # A section's first source gives whatever the others do not, so its flow tells nothing more.
    sections = [district.inward[meter].argmax() for _, meter in sources]
    further = (one for at, one in enumerate(sources) if sections[at] in sections[:at])
    shares = np.zeros((len(district.sections), len(index)))
    for row, (_, part) in zip(shares, district.sections, strict=True):
        billed = np.array([node.demand_m3_s for node in part.nodes.values()])
        row[[index[name] for name in part.nodes]] = billed if billed.any() else 1.0
    return DistrictNetwork(
        district,
        build_network(site.model_copy(update=links)),
        (*held,),
        draws,
        shares / shares.sum(axis=1, keepdims=True),
        np.zeros(len(index)),
        (*further,),
    )


def _boundaries(
    district: District, index: dict[str, int]
) -> tuple[list[HeldHead], list[tuple[int, int, int]], set[str]]:
    """Return the held heads, the metered transfers (meter, from, to), and the devices passed.

    Every part of the network between its valves and pumps needs one held head at least.
    """
    site, held = district.site, dict[int, HeldHead]()
    for name, node in site.nodes.items():
        if level := site.level_of(name):
            row = district.sensors.name.index(level)
            held[index[name]] = HeldHead(index[name], node.elevation_m, row)
        elif node.head_m is not None:
            held[index[name]] = HeldHead(index[name], node.head_m)
    settings_m = {k: v.setting_m for k, v in site.valves.items() if v.setting_m is not None}
    for name, setting_m in settings_m.items():
        inlet, outlet = site.valves[name].from_node, site.valves[name].to_node
        head_m = site.nodes[outlet].elevation_m + setting_m
        held.setdefault(index[outlet], HeldHead(index[outlet], head_m, fed_from=index[inlet]))
    pipes = build_network(site.model_copy(update={"pumps": {}, "valves": {}}))
    part, transfers, passed = parts_of(pipes, np.ones(pipes.pipe_count, bool)), [], set()
    for name, device in site.devices.items():
        before, after = index[device.from_node], index[device.to_node]
        if name in settings_m:
            continue
        if part[after] != part[before] and part[after] not in part[[*held]]:
            held[after] = HeldHead(after, np.nan, fed_from=before)
        elif metered := _meter_of(site, name):
            ends = (before, after) if metered[1] else (after, before)
            transfers.append((district.sensors.name.index(metered[0]), *ends))
        elif name in site.valves or site.pumps[name].curve:
            passed.add(name)
    inlets = district.sensors.node[district.sensors.inward > 0].tolist()
    for node in [*inlets, *range(len(index))]:
        if part[node] not in part[[*held]]:
            held[node] = HeldHead(node, np.nan)
    return [*held.values()], transfers, passed


def _meter_of(site: Site, device: str) -> tuple[str, bool] | None:
    """Return the meter in series with a pump or valve, and whether both face the same way."""
    link, neighbours = site.devices[device], site.neighbours()
    for name, sensor in site.sensors.items():
        is_beside = sensor.node in (link.from_node, link.to_node)
        if sensor.pipe and not sensor.checks and is_beside and len(neighbours[sensor.node]) == 2:
            leaves_node = site.pipes[sensor.pipe].from_node == sensor.node
            return name, leaves_node == (sensor.node == link.to_node)
    return None
