"""The true pipes of a simulated district, with its sources, tanks, pumps and reducing valves.

The steady solver does the work. An active reducing valve is taken out of the network: its outlet
becomes a held head, whose supply is drawn from its inlet. Valves change between active, open and
closed as they do in EPANET. A pump that fills a tank is a given flow.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.links import Pump
from leakflow.tasks.hydraulics.network import Network, Place, cut_at, parts_of
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model.sensors import fluid_of
from leakflow.tasks.model.site_network import build_network, distinct_devices
from leakflow.tasks.simulation.operation import draw_friction_scale
from leakflow.tasks.simulation.scheme import LEVEL_M, LIFT_M
from leakflow.tasks.simulation.solving import solve_fed

_ACTIVE, _OPEN, _CLOSED = range(3)
_MOST_VALVE_CHANGES = 12
_HEAD_TOLERANCE_M, _FLOW_TOLERANCE_M3_S = 1e-3, 1e-6
# An inlet of unknown head gives the highest node this pressure at twice the mean draw.
_SERVICE_PRESSURE_M, _PEAK_FACTOR = 30.0, 2.0


class Feeder(NamedTuple):
    """A pump or an inlet that fills a tank."""

    start: int  # the node that a pump draws from; -1 for an inlet
    end: int
    link: int  # -1 for an inlet
    tank: int  # its place among the tanks
    served: Floats  # by node: the feeder's share of what is drawn there


@dataclass(frozen=True)
class DistrictState:
    """Solutions of many cases; the first axis is the case."""

    head_m: Floats
    flow_kg_s: Floats  # by piece of pipe, or device
    supply_kg_s: Floats  # by node: what enters the site there
    from_tanks_kg_s: Floats  # by tank
    leak_kg_s: Floats  # by leak


class DistrictPipes:
    """A district's network, cut at the scenario's leaks, and with friction errors drawn."""

    def __init__(
        self, site: Site, scenario: Scenario, mean_kg_s: Floats, rng: np.random.Generator
    ) -> None:
        self._site, self.density_kg_m3 = site, fluid_of(site).density_kg_m3
        self._index = {name: number for number, name in enumerate(site.nodes)}
        self._pipe = {name: number for number, name in enumerate(site.pipes)}
        places = [
            Place(self._pipe[leak.pipe], leak.position_m / site.pipes[leak.pipe].length_m)
            for leak in scenario.leaks
        ]
        friction = draw_friction_scale(site, scenario, rng)
        self.cut = cut_at(replace(build_network(site), friction_scale=friction), places)
        self._network = network = self.cut.network
        devices = distinct_devices(site)
        self._link = dict(zip(devices, network.devices.tolist(), strict=True))
        self._lift_m = np.zeros(network.pipe_count)
        self._lift_m[[self._link[n] for n in site.pumps if devices.get(n, True) is None]] = LIFT_M
        tanks = {name: node.tank_area_m2 for name, node in site.nodes.items() if node.tank_area_m2}
        tanks = {name: area_m2 for name, area_m2 in tanks.items() if site.level_of(name)}
        self.tanks = np.array([self._index[name] for name in tanks], np.int64)
        self.tank_area_m2 = np.array([*tanks.values()])
        self.feeders = self._find_feeders(scenario)
        self._find_sources(scenario)
        self._find_valves()
        self.mean_kg_s = np.pad(mean_kg_s, (0, len(places)))
        self._orifice_m2_5_s = np.zeros(len(places))
        self._raise_unknown_heads()
        self._size_leaks(scenario)

    def served_kg_s(self, draws_kg_s: Floats) -> Floats:
        """Return [case, feeder]: the flows that keep the tanks level, given draws [case, node]."""
        served = np.reshape([one.served for one in self.feeders], (-1, self._network.node_count))
        return draws_kg_s @ served.T

    def solve(
        self,
        draws_kg_s: Floats,
        fed_kg_s: Floats | None = None,
        level_m: Floats | None = None,
        opened: Floats | None = None,
        friction: Floats | None = None,
    ) -> DistrictState:
        """Solve each case, given the draws [case, node].

        The other arrays are by case, and then by feeder, tank and leak. By default the feeders
        keep the tanks at their first level, and the leaks are shut.
        """
        network, cases = self._network, len(draws_kg_s)
        draws_kg_s = np.pad(draws_kg_s, ((0, 0), (0, network.node_count - draws_kg_s.shape[1])))
        fed_kg_s = self.served_kg_s(draws_kg_s) if fed_kg_s is None else fed_kg_s
        for one, flow_kg_s in zip(self.feeders, fed_kg_s.T, strict=True):
            draws_kg_s[:, one.end] -= flow_kg_s
            draws_kg_s[:, one.start] += flow_kg_s * (one.start >= 0)
        head_m = np.tile(self._head_m, (cases, 1))
        head_m[:, : len(self.tanks)] += LEVEL_M if level_m is None else level_m
        orifice = np.zeros_like(draws_kg_s)
        orifice[:, self.cut.leak_node] = 0.0 if opened is None else opened * self._orifice_m2_5_s
        friction = np.ones(cases) if friction is None else friction
        state = self._regulated(head_m, draws_kg_s / self.density_kg_m3, orifice, friction)
        for one, flow_kg_s in zip(self.feeders, fed_kg_s.T, strict=True):
            if one.link >= 0:
                state.flow_kg_s[:, one.link] = flow_kg_s
            else:
                state.supply_kg_s[:, one.end] += flow_kg_s
        return state

    def sensor_values(self, state: DistrictState, metered_kg_s: Floats) -> Floats:
        """Return [case, sensor] in the site file's order, in kg/s, gauge Pa or a share."""
        network, sensors, columns = self._network, self._site.sensors.values(), []
        for sensor in sensors:
            node = self._index[sensor.node]
            if sensor.measures == "flow":
                is_beside = (network.start == node) | (network.end == node)
                is_own = self.cut.parent == self._pipe[sensor.pipe or ""]
                value = state.flow_kg_s[:, (is_beside & is_own).argmax()]
            elif sensor.is_meter:
                if sensor.measures == "inflow":
                    value = state.supply_kg_s[:, node]
                elif node in self._held[len(self.tanks) :]:
                    value = -state.supply_kg_s[:, node]
                else:
                    value = metered_kg_s[:, node]
                own = sensor.node, sensor.measures
                value = value / sum((other.node, other.measures) == own for other in sensors)
            elif sensor.quantity == "speed":
                link = self._link.get(sensor.device or "")
                value = np.ones(len(metered_kg_s))
                if link is not None and link in self._left_out:
                    value *= state.flow_kg_s[:, link] > 0
            else:
                pressure_m = state.head_m[:, node] - network.elevation_m[node]
                value = pressure_m * self.density_kg_m3 * GRAVITY_M_S2
            columns.append(value)
        return np.column_stack(columns)

    def _find_feeders(self, scenario: Scenario) -> list[Feeder]:
        """Return the pumps, and the inlets without a held head, that deliver to a tank's zone."""
        site, network = self._site, self._network
        pumps = [link for name, link in self._link.items() if name in site.pumps]
        valves = [self._link[n] for n, v in site.valves.items() if n in self._link and v.setting_m]
        links = np.arange(network.pipe_count)
        zone = parts_of(network, ~np.isin(links, pumps + valves))
        inlets = {
            self._index[sensor.node]
            for sensor in site.sensors.values()
            if sensor.measures == "inflow"
            and site.nodes[sensor.node].head_m is None
            and sensor.node not in scenario.heads_m
        }
        deliveries = [(int(network.start[link]), int(network.end[link]), link) for link in pumps]
        deliveries += [(-1, node, -1) for node in sorted(inlets)]
        feeders = []
        for own, tank in zip(*np.unique(zone[self.tanks], return_index=True), strict=True):
            found = [(start, end, link) for start, end, link in deliveries if zone[end] == own]
            # They also serve the zones beyond, unless those lead back to a pump's suction.
            beyond = parts_of(network, ~np.isin(links, [link for _, _, link in found]))
            is_served = beyond == beyond[self.tanks[tank]]
            if any(start >= 0 and is_served[start] for start, _, _ in found):
                is_served = zone == own
            feeders += [Feeder(*one, int(tank), is_served / len(found)) for one in found]
        return feeders

    def _find_sources(self, scenario: Scenario) -> None:
        """Set the held nodes, with the tanks first, and their heads. An unknown head is NaN."""
        site, elevation_m = self._site, self._network.elevation_m
        heads_m = {tank: elevation_m[tank] for tank in self.tanks.tolist()}
        inlets = {sensor.node for sensor in site.sensors.values() if sensor.measures == "inflow"}
        taken = {*heads_m, *(one.end for one in self.feeders if one.link < 0)}
        self._source_pumps: dict[int, Pump] = {}
        for number, (name, node) in enumerate(site.nodes.items()):
            if number in taken:
                continue
            if (head_m := scenario.heads_m.get(name, node.head_m)) is not None:
                heads_m[number] = head_m
            elif curve := node.pump_curve:
                self._source_pumps[number] = pump = Pump.through(curve.flow_m3_s, curve.head_m)
                heads_m[number] = pump.shut_off_m
            elif name in inlets:
                heads_m[number] = node.elevation_m + LEVEL_M if node.tank_area_m2 else np.nan
        self._held, self._head_m = np.array([*heads_m]), np.array([*heads_m.values()], float)

    def _find_valves(self) -> None:
        """Set the reducing valves and their heads. Of several with one outlet, the highest acts."""
        network, by_outlet = self._network, {}
        settings = {
            self._link[name]: valve.setting_m
            for name, valve in self._site.valves.items()
            if name in self._link and valve.setting_m is not None
        }
        for link in sorted(settings, key=settings.__getitem__):
            if network.end[link] not in self._held:
                by_outlet[network.end[link]] = link
        self._valves = np.array([*by_outlet.values()], np.int64)
        outlets_m = network.elevation_m[network.end[self._valves]]
        self._setting_m = outlets_m + [settings[link] for link in self._valves]
        pumps = [one.link for one in self.feeders if one.link >= 0]
        self._left_out = np.array([*(settings.keys() - {*self._valves}), *pumps], np.int64)

    def _raise_unknown_heads(self) -> None:
        """Give the inlets of unknown head one head, which serves the customers at their peak."""
        is_unknown, known_m = np.isnan(self._head_m), self._head_m[len(self.tanks) :]
        if np.isfinite(known_m).any():
            self._head_m[is_unknown] = np.nanmax(known_m)
        elif is_unknown.any():
            network = self._network
            highest_m = max([network.elevation_m.max(), *self._setting_m])
            self._head_m[is_unknown] = highest_m + _SERVICE_PRESSURE_M
            heads_m = self.solve(_PEAK_FACTOR * self.mean_kg_s[None]).head_m[0]
            zone = parts_of(network, ~np.isin(np.arange(network.pipe_count), network.devices))
            is_fed = np.isin(zone, zone[self._held[is_unknown]])
            self._head_m[is_unknown] += np.ptp(heads_m[is_fed])

    def _size_leaks(self, scenario: Scenario) -> None:
        """Size each hole to pass its rate at the leak-free pressure of the mean draw."""
        pressure_m = self.solve(self.mean_kg_s[None]).head_m[0] - self._network.elevation_m
        for number, node in enumerate(self.cut.leak_node, 1):
            if pressure_m[node] <= 0:
                raise InputError(
                    f"leaks[{number}]: there is no pressure there; choose another pipe, or raise "
                    "heads_m"
                )
        rate_m3_s = np.array([leak.rate_kg_s for leak in scenario.leaks]) / self.density_kg_m3
        self._orifice_m2_5_s = rate_m3_s / np.sqrt(pressure_m[self.cut.leak_node])

    def _regulated(
        self, head_m: Floats, draws_m3_s: Floats, orifice: Floats, friction: Floats
    ) -> DistrictState:
        """Solve the cases, and again those in which a valve must change its mode."""
        network, cases = self._network, len(head_m)
        state = DistrictState(
            np.empty_like(draws_m3_s),
            np.zeros((cases, network.pipe_count)),
            np.zeros_like(draws_m3_s),
            np.empty((cases, len(self.tanks))),
            np.empty((cases, len(self.cut.leak_node))),
        )
        modes, rows = np.full((cases, len(self._valves)), _ACTIVE), np.arange(cases)
        is_solved = np.zeros(cases, bool)
        for _ in range(_MOST_VALVE_CHANGES):
            for mode in {tuple(one) for one in modes[rows].tolist()}:
                own = rows[(modes[rows] == mode).all(axis=1)]
                given = head_m[own], draws_m3_s[own], orifice[own], friction[own]
                is_solved[own] = self._solve_into(state, own, np.array(mode), *given)
            wanted = self._next_modes(state, modes)
            rows, modes = np.flatnonzero((wanted != modes).any(axis=1)), wanted
            if not len(rows):
                break
        if not (is_solved.all() and np.isfinite(state.head_m).all()):
            raise InputError(
                "the pipes have no steady state; check that water can reach every node, and the "
                "directions of the valves and pumps"
            )
        return state

    def _solve_into(
        self,
        state: DistrictState,
        rows: Ints,
        mode: Ints,
        head_m: Floats,
        draws_m3_s: Floats,
        orifice: Floats,
        friction: Floats,
    ) -> Bools:
        """Fill some rows of the state, with the valves in these modes. Flag those that converge."""
        network, active, density = self._network, self._valves[mode == _ACTIVE], self.density_kg_m3
        left_out = np.r_[self._left_out, self._valves[mode != _OPEN]]
        is_kept = ~np.isin(np.arange(network.pipe_count), left_out)
        kept = _only(network, is_kept)
        solved = solve_fed(
            kept,
            np.r_[self._held, network.end[active]],
            np.hstack([head_m, np.tile(self._setting_m[mode == _ACTIVE], (len(rows), 1))]),
            self._source_pumps,
            draws_m3_s,
            orifice,
            friction_scale=friction,
            device_loss_m=np.tile(-self._lift_m[is_kept][kept.devices], (len(rows), 1)),
            fed_from=np.r_[np.full(len(self._held), -1), network.start[active]],
        )
        supply_kg_s, passed_kg_s = np.split(density * solved.supply_m3_s, [len(self._held)], axis=1)
        state.head_m[rows], state.flow_kg_s[rows] = solved.head_m, 0.0
        state.flow_kg_s[np.ix_(rows, is_kept)] = density * solved.flow_m3_s
        state.flow_kg_s[np.ix_(rows, active)] = passed_kg_s
        tanks = len(self.tanks)
        state.from_tanks_kg_s[rows] = supply_kg_s[:, :tanks]
        state.supply_kg_s[np.ix_(rows, self._held[tanks:])] = supply_kg_s[:, tanks:]
        state.leak_kg_s[rows] = density * solved.leak_m3_s[:, self.cut.leak_node]
        return solved.converged

    def _next_modes(self, state: DistrictState, modes: Ints) -> Ints:
        network, valves, margin_m = self._network, self._valves, _HEAD_TOLERANCE_M
        before_m, after_m = (state.head_m[:, ends[valves]] for ends in (network.start, network.end))
        is_reversed = state.flow_kg_s[:, valves] < -_FLOW_TOLERANCE_M3_S * self.density_kg_m3
        is_starved = before_m < self._setting_m - margin_m
        is_needed = (modes == _CLOSED) & (
            after_m < np.minimum(self._setting_m, before_m) - margin_m
        )
        return np.select(
            [
                is_reversed,
                is_starved & (is_needed | (modes == _ACTIVE)),
                is_needed | ((modes == _OPEN) & (after_m > self._setting_m + margin_m)),
            ],
            [_CLOSED, _OPEN, _ACTIVE],
            modes,
        )


def _only(network: Network, is_kept: Bools) -> Network:
    """Return the network with only some of its links."""
    by_link = ("start", "end", "length_m", "diameter_m", "roughness_m", "wave_speed_m_s")
    has_device = is_kept[network.devices]
    return replace(
        network,
        **{name: getattr(network, name)[is_kept] for name in (*by_link, "friction_scale")},
        devices=(np.cumsum(is_kept) - 1)[network.devices[has_device]],
        device_curves=network.device_curves[has_device],
    )
