"""A district under a scenario: customers at most nodes, and pumps that follow the tanks' levels."""

import numpy as np

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import LevelControl, Scenario
from leakflow.schemas.site import Site
from leakflow.schemas.units import HOUR_S
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model.sensors import fluid_of
from leakflow.tasks.simulation.district_demand import DistrictDemand
from leakflow.tasks.simulation.district_pipes import DistrictPipes, DistrictState
from leakflow.tasks.simulation.schedules import opening
from leakflow.tasks.simulation.scheme import LEVEL_M
from leakflow.tasks.simulation.seasons import friction_history

_VALUES_AT_ONCE = 500_000  # which bounds the memory
_LEVEL_TOLERANCE_M = 1e-3  # a guessed level that is this near to the solved one is right
_LEVEL_STEP_S = 900.0  # the longest step in which tanks are followed
_UNDRAWN_PRESSURE_M = 40.0  # at a gauge of a site without pipes
_CONTROL = LevelControl(node="any", tank="any")  # its defaults switch every pump that fills a tank


class DistrictStates:
    """The sensors' true values, then the leaks' flows. Ask for each time once, in order."""

    def __init__(self, site: Site, scenario: Scenario, rng: np.random.Generator) -> None:
        self._scenario, self._demand = scenario, DistrictDemand(site, scenario)
        metered_kg_s = self._demand.metered_kg_s
        mean_kg_s = self._demand.unmetered_kg_s + metered_kg_s
        self._pipes = pipes = DistrictPipes(site, scenario, mean_kg_s, rng)
        self._friction, self._names = friction_history(scenario), list(site.nodes)
        # The pumps are sized for the leaks too, so that no tank runs dry.
        most_kg_s = pipes.mean_kg_s.copy()
        most_kg_s[pipes.cut.leak_node] = [leak.rate_kg_s for leak in scenario.leaks]
        self._duty_kg_s = _CONTROL.flow_ratio * pipes.served_kg_s(most_kg_s[None])[0]
        self._tank_of = np.array([one.tank for one in pipes.feeders], np.int64)
        self._level_m = np.full(len(pipes.tanks), LEVEL_M)
        self._is_running = np.ones(len(pipes.feeders), bool)
        usual = pipes.solve(mean_kg_s[None], self._duty_kg_s[None])
        self.first: Floats = pipes.sensor_values(usual, metered_kg_s[None])[0]

    def __call__(self, time_s: Floats) -> Floats:
        """Advance to each of these times."""
        interval_s = self._scenario.interval_s
        steps = int(np.ceil(interval_s / _LEVEL_STEP_S)) if len(self._level_m) else 1
        fine_s = (time_s[:, None] + interval_s / steps * np.arange(steps)).ravel()
        rows = max(1, _VALUES_AT_ONCE // len(self._names))
        parts = [
            self._advance(fine_s[first : first + rows], interval_s / steps)
            for first in range(0, len(fine_s), rows)
        ]
        return np.vstack(parts)[::steps]

    def _advance(self, time_s: Floats, step_s: float) -> Floats:
        """Solve many times at once, with the tanks' levels and the pumps' states as guesses.

        Each solution gives better guesses. The first times at which these no longer change are
        done, and that is always at least one, because a level depends only on earlier flows.
        """
        pipes, leaks, values = self._pipes, self._scenario.leaks, []
        unmetered_kg_s, metered_kg_s = self._demand(time_s)
        opened = np.reshape([opening(leak, time_s) for leak in leaks], (-1, len(time_s))).T
        friction = np.interp(time_s, *self._friction)
        level_m = np.tile(self._level_m, (len(time_s), 1))
        is_running, done = np.tile(self._is_running, (len(time_s), 1)), 0
        while done < len(time_s):
            left, fed_kg_s = slice(done, None), is_running * self._duty_kg_s
            draws_kg_s = unmetered_kg_s[left] + metered_kg_s[left]
            state = pipes.solve(draws_kg_s, fed_kg_s, level_m, opened[left], friction[left])
            levels_m, running = self._follow_tanks(state, fed_kg_s, step_s)
            is_right = (np.abs(levels_m[:-1] - level_m) < _LEVEL_TOLERANCE_M).all(axis=1)
            is_right &= (running[:-1] == is_running).all(axis=1)
            count = int(np.append(is_right, False).argmin())
            read = pipes.sensor_values(state, metered_kg_s[left])
            values.append(np.hstack([read, state.leak_kg_s])[:count])
            for row, tank in np.argwhere(levels_m[:count] < 0):
                raise InputError(
                    f"tank '{self._names[pipes.tanks[tank]]}' runs dry at hour "
                    f"{time_s[done + row] / HOUR_S:.1f}; check its tank_area_m2 and what fills it, "
                    "or lower customers.mean_kg_s"
                )
            self._level_m, self._is_running = levels_m[count], running[count]
            level_m, is_running, done = levels_m[count:-1], running[count:-1], done + count
        return np.vstack(values)

    def _follow_tanks(
        self, state: DistrictState, fed_kg_s: Floats, step_s: float
    ) -> tuple[Floats, Bools]:
        """Return the levels and the pumps' states at each time, and after the last."""
        pipes, count = self._pipes, len(fed_kg_s)
        levels_m = np.tile(self._level_m, (count + 1, 1))
        running = np.tile(self._is_running, (count + 1, 1))
        fills = self._tank_of[:, None] == np.arange(len(pipes.tanks))
        drawn_kg_s = state.from_tanks_kg_s + fed_kg_s @ fills
        rise_m = step_s / (pipes.density_kg_m3 * pipes.tank_area_m2)
        for row in range(count if len(pipes.tanks) else 0):
            kept_kg_s = (running[row] * self._duty_kg_s) @ fills - drawn_kg_s[row]
            levels_m[row + 1] = levels_m[row] + rise_m * kept_kg_s
            own_m = levels_m[row + 1, self._tank_of]
            limit_m = np.where(running[row], _CONTROL.stop_above_m, _CONTROL.start_below_m)
            running[row + 1] = own_m < limit_m
        return levels_m, running


class InletStates:
    """`DistrictStates` for a district without pipes. Its inlets share what is drawn and lost."""

    def __init__(self, site: Site, scenario: Scenario) -> None:
        self._site, self._leaks, self._demand = site, scenario.leaks, DistrictDemand(site, scenario)
        metered_kg_s = self._demand.metered_kg_s[None]
        self.first: Floats = self._read(self._demand.unmetered_kg_s.sum(), metered_kg_s)[0]

    def __call__(self, time_s: Floats) -> Floats:
        """Advance to each of these times."""
        unmetered_kg_s, metered_kg_s = self._demand(time_s)
        lost = [leak.rate_kg_s * opening(leak, time_s) for leak in self._leaks]
        read = self._read(unmetered_kg_s.sum(axis=1) + sum(lost), metered_kg_s)
        return np.column_stack([read, *lost])

    def _read(self, unmetered_kg_s: Floats, metered_kg_s: Floats) -> Floats:
        sensors, nodes = [*self._site.sensors.values()], list(self._site.nodes)
        pa_per_m = fluid_of(self._site).density_kg_m3 * GRAVITY_M_S2
        inlets = sum(sensor.measures == "inflow" for sensor in sensors)
        values = np.empty((len(metered_kg_s), len(sensors)))
        for column, sensor in enumerate(sensors):
            if sensor.measures == "inflow":
                values[:, column] = (unmetered_kg_s + metered_kg_s.sum(axis=1)) / inlets
            elif sensor.measures == "outflow":
                sharing = sum((s.node, s.measures) == (sensor.node, "outflow") for s in sensors)
                values[:, column] = metered_kg_s[:, nodes.index(sensor.node)] / sharing
            else:
                is_tank = self._site.nodes[sensor.node].tank_area_m2
                values[:, column] = pa_per_m * (LEVEL_M if is_tank else _UNDRAWN_PRESSURE_M)
        return values
