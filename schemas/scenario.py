"""A scenario to simulate. See docs/simulation.md. Times are hours after `start`."""

from datetime import UTC, datetime
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from leakflow.schemas.base import Name, NotNegative, Number, Positive, TomlTable
from leakflow.schemas.errors import suggest
from leakflow.schemas.site import Sensor, Site

Share = Annotated[NotNegative, Field(lt=1)]


class Operations(TomlTable):
    """Routine operation: a daily cycle at the outlets, and random steps of pumps and valves."""

    daily_swing: Share = 0.05
    steps_per_day: NotNegative = 3.0
    step_size: Share = 0.12
    step_time_s: Positive = 60.0
    demand_scatter: Share = 0.05


# By kind of fluid. A gas line's demand swings widely, and its compressors move gently.
_USUAL_MODE = {"liquid": "steady", "gas": "dynamic"}
_USUAL_OPERATIONS = {"gas": {"daily_swing": 0.15, "step_size": 0.03, "step_time_s": 900.0}}
# A district is logged each quarter of an hour, and needs weeks of baseline. Head loss goes with the
# fifth power of the bore, so bores that are wrong by up to 10% scatter the friction by a quarter.
_DISTRICT_TIMES = {"duration_h": 28 * 24.0, "interval_s": 900.0}
_DISTRICT_ERRORS = {"friction": 0.1, "pipe_friction": 0.25, "pressure_noise": 0.0005}
# Only the simulator of mains follows these.
_KEYS_OF_A_MAIN = ("mode", "losses_m", "moves", "demand_changes", "level_control", "contents")
_REFUSED_KEYS = {
    "liquid": {"pressures_bara": "for a gas only; give heads_m"},
    "gas": {
        "heads_m": "a gas has no head; give pressures_bara",
        "friction": "not simulated for a gas; remove it",
        "shut_ins": "not simulated for a gas; move the outlet to 0 instead",
        "level_control": "a gas line has no tank; remove it",
        "isolations": "not simulated for a gas; move the outlet to 0 instead",
    },
}


class Move(TomlTable):
    """A pump's pressure, or a valve's opening, goes to `to` times its nominal value."""

    node: Name
    at_h: NotNegative
    to: NotNegative
    over_s: Positive = 60.0


class DemandChange(TomlTable):
    """Every metered outlet goes to `to` times its nominal opening or draw, and stays there."""

    at_h: NotNegative
    to: NotNegative
    over_s: Positive = 3600.0


class LevelControl(TomlTable):
    """The pump at an inlet starts and stops on a tank's level. It is running at the start."""

    node: Name
    tank: Name
    start_below_m: Positive = 2.5
    stop_above_m: Positive = 4.0
    flow_ratio: Annotated[Number, Field(gt=1)] = 2.0  # the running pump's flow over all draws
    backflow_kg_s: NotNegative = 0.0  # through the stopped pump, past a worn non-return valve

    @model_validator(mode="after")
    def _stops_above_its_start(self) -> Self:
        if self.stop_above_m <= self.start_below_m:
            raise ValueError("stop_above_m must be higher than start_below_m")
        return self


class Interval(TomlTable):
    """Something that starts, and may end."""

    start_h: NotNegative
    end_h: Positive | None = None

    @model_validator(mode="after")
    def _ends_after_it_starts(self) -> Self:
        if self.end_h is not None and self.end_h <= self.start_h:
            raise ValueError("end_h must come after start_h; both count from the scenario's start")
        return self


class Isolation(Interval):
    """A pump or reservoir is shut off from the pipes."""

    node: Name


class ShutIn(Interval):
    """The outlets shut, then the pumps are shut off, and the trapped pressure drifts."""

    drift_bar_h: Number = -0.3  # at first; it dies away as the liquid reaches the ground's warmth


class Leak(Interval):
    """An orifice that passes `rate_kg_s` at the nominal pressure, once fully grown."""

    pipe: str = ""  # a district without pipes has none to name
    position_m: NotNegative = 0.0
    rate_kg_s: Positive
    growth_h: NotNegative = 0.0

    @model_validator(mode="after")
    def _has_its_position(self) -> Self:
        if self.pipe and "position_m" not in self.model_fields_set:
            raise ValueError("position_m is missing; give the distance from the pipe's 'from' node")
        return self


class Fault(Interval):
    """A sensor going wrong. `size` is a share of the reading (gain), or else of its nominal."""

    sensor: Name
    kind: Literal[
        "gain",
        "offset",
        "frozen",
        "zero",
        "missing",
        "interpolated",
        "range",
        "cut_off",
        "clock",
        "reversed",
        "wrapped",
        "compressed",
    ]
    size: Number = 0.0
    ahead_s: Number = 0.0  # negative for a clock that is behind

    @model_validator(mode="after")
    def _has_its_size(self) -> Self:
        if self.kind in ("range", "cut_off", "wrapped", "compressed") and self.size <= 0:
            raise ValueError(f"a fault of kind '{self.kind}' needs a positive size")
        if self.kind == "clock" and not self.ahead_s:
            raise ValueError("a fault of kind 'clock' needs ahead_s, negative if it is behind")
        return self


class Cleaning(TomlTable):
    """The pipes' friction falls at once, by a share."""

    at_h: NotNegative
    by: Share


class DragReducer(Interval):
    """An additive cuts the pipes' friction by a share. It spreads and washes out in `over_h`."""

    by: Share
    over_h: Positive = 3.0


class LocalLoss(Interval):
    """An air pocket or a throttled valve, which loses `head_loss_m` at the nominal flow."""

    pipe: Name
    position_m: NotNegative
    head_loss_m: Positive
    growth_h: NotNegative = 0.0


class Friction(TomlTable):
    """How the pipes' friction moves, in shares of it."""

    season: Share = 0.0
    weather: Share = 0.0
    fouling_per_year: NotNegative = 0.0
    cleanings: tuple[Cleaning, ...] = ()
    drag_reducers: tuple[DragReducer, ...] = ()
    local_losses: tuple[LocalLoss, ...] = ()


class ContentsScenario(TomlTable):
    """How warm the fluid enters, how it cools, and how its batches follow one another."""

    inlet_c: Annotated[Number, Field(ge=-20, le=110)] = 30.0
    inlet_swing_k: Annotated[NotNegative, Field(le=20)] = 3.0
    ground_c: Annotated[Number, Field(ge=-10, le=45)] = 10.0
    heat_transfer_w_m2_k: Positive = 4.0
    batch_h: Positive = 6.0


class CustomersScenario(TomlTable):
    """What a district's customers draw. The shares are standard deviations, apart from `season`."""

    mean_kg_s: Positive | None = None  # of all the unmetered; by default the site's demands
    billing_error: Share = 0.1  # of each node's true mean
    node_scatter: Annotated[NotNegative, Field(le=2)] = 0.3  # of each node, from hour to hour
    weather: Share = 0.02  # of all together, over days
    season: Share = 0.05  # the amplitude of a yearly cycle


class Errors(TomlTable):
    """The errors of working instruments and of the drawings, as relative standard deviations."""

    friction: Share = 0.05
    pipe_friction: Share = 0.02
    meter_gain: Share = 0.005
    meter_noise: Share = 0.003
    meter_drift: Share = 0.0002
    pressure_gain: Share = 0.002
    pressure_noise: Share = 0.001
    pressure_drift: Share = 0.0001
    zero: Share = 0.001
    probe: Share = 0.0005
    drift_time_h: Positive = 4.0
    spikes: Share = 0.0002
    missing: Share = 0.001
    outages_per_day: NotNegative = 0.2
    outage_h: Positive = 0.5


def with_end_meters(site: Site) -> Site:
    """Give a site without flow meters a meter at each end, so that it can be simulated.

    The first end is the inlet. Any other site is returned unchanged.
    """
    if not site.is_pressure_only:
        return site
    nodes = site.nodes
    ends = [
        name
        for name, others in site.neighbours().items()
        if (len(others) == 1 or nodes[name].gives_head)
        and not (nodes[name].dead_end or nodes[name].tank_area_m2)
    ]
    meters = {
        f"nodes.{name} flow": Sensor(
            measures="outflow" if number else "inflow", node=name, unit="kg/s"
        )
        for number, name in enumerate(ends)
    }
    return site.model_copy(update={"sensors": site.sensors | meters})


class Scenario(TomlTable):
    """What happens to a site, and how it is recorded."""

    mode: Literal["steady", "dynamic"] = "steady"
    start: datetime = datetime(2026, 1, 1, tzinfo=UTC)
    duration_h: Annotated[Positive, Field(le=1e6)] = 72.0
    interval_s: Annotated[Number, Field(ge=0.001)] = 30.0
    seed: Annotated[int, Field(ge=0)] = 0
    heads_m: dict[str, Number] = Field(default_factory=dict)
    pressures_bara: dict[str, Positive] = Field(default_factory=dict)
    flows_kg_s: dict[str, Positive] = Field(default_factory=dict)
    losses_m: dict[str, Number] = Field(default_factory=dict)
    operations: Operations = Operations()
    moves: tuple[Move, ...] = ()
    demand_changes: tuple[DemandChange, ...] = ()
    level_control: LevelControl | None = None
    isolations: tuple[Isolation, ...] = ()
    shut_ins: tuple[ShutIn, ...] = ()
    leaks: tuple[Leak, ...] = ()
    faults: tuple[Fault, ...] = ()
    friction: Friction = Friction()
    contents: ContentsScenario | None = None
    customers: CustomersScenario | None = None
    errors: Errors = Errors()

    @model_validator(mode="after")
    def _can_be_run(self) -> Self:
        for key in ("isolations", "shut_ins") if self.mode == "steady" else ():
            if getattr(self, key):
                raise ValueError(f'{key}: a sealed line has no steady state; set mode = "dynamic"')
        if self.friction != Friction() and self.mode == "dynamic":
            raise ValueError('friction: it moves in "steady" mode only; remove one or the other')
        return self

    def suited_to(self, site: Site) -> Self:
        """Return the scenario, with the defaults for this kind of site for the keys it omits."""
        kind, given = site.fluid.kind, self.operations.model_dump(exclude_unset=True)
        mode = self.mode if "mode" in self.model_fields_set else _USUAL_MODE[kind]
        operations = Operations.model_validate(_USUAL_OPERATIONS.get(kind, {}) | given)
        is_real = any(s.quantity in ("temperature", "density") for s in site.sensors.values())
        is_real |= any(getattr(site.fluid, key, None) for key in ("products", "relative_density"))
        contents = self.contents or (ContentsScenario() if is_real else None)
        suited = self.model_copy(
            update={"mode": mode, "operations": operations, "contents": contents}
        )
        if not suited.runs_as_district(site):
            return suited
        times = {k: v for k, v in _DISTRICT_TIMES.items() if k not in self.model_fields_set}
        errors = Errors.model_validate(
            _DISTRICT_ERRORS | self.errors.model_dump(exclude_unset=True)
        )
        customers = self.customers or CustomersScenario()
        return suited.model_copy(update={**times, "errors": errors, "customers": customers})

    def runs_as_district(self, site: Site) -> bool:
        """Whether the simulator of districts takes it; otherwise that of mains does."""
        return site.is_district and not self._keys_of_a_main(site)

    def _keys_of_a_main(self, site: Site) -> list[str]:
        keys = [key for key in _KEYS_OF_A_MAIN if getattr(self, key) != getattr(Scenario(), key)]
        inlets = {sensor.node for sensor in site.sensors.values() if sensor.measures == "inflow"}
        keys += [f"flows_kg_s.{node}" for node in self.flows_kg_s if node in inlets]
        return [*keys, "friction.local_losses"] if self.friction.local_losses else keys

    def mismatches(self, site: Site) -> list[str]:
        """Return each key that does not fit the site or the simulated time, with its cure."""
        return [
            *self._unknown_names(site),
            *self._keys_not_simulated(site),
            *self._events_after_the_end(),
            *self._positions_beyond_their_pipes(site),
        ]

    def _places(self) -> dict[str, Leak | LocalLoss]:
        """Return the events that have a pipe and a position, by their keys in the file."""
        return {
            **{f"leaks[{n}]": leak for n, leak in enumerate(self.leaks, 1)},
            **{
                f"friction.local_losses[{n}]": loss
                for n, loss in enumerate(self.friction.local_losses, 1)
            },
        }

    def _unknown_names(self, site: Site) -> list[str]:
        ends = {s.node for s in with_end_meters(site).sensors.values() if s.is_end_meter}
        references = [
            *((f"heads_m.{node}", node, ends) for node in self.heads_m),
            *((f"pressures_bara.{node}", node, ends) for node in self.pressures_bara),
            *((f"flows_kg_s.{node}", node, ends) for node in self.flows_kg_s),
            *((f"losses_m.{name}", name, set(site.devices)) for name in self.losses_m),
            *((f"moves[{n}].node", m.node, ends) for n, m in enumerate(self.moves, 1)),
            *((f"isolations[{n}].node", i.node, ends) for n, i in enumerate(self.isolations, 1)),
            *(
                (f"{key}.pipe", place.pipe, set(site.pipes))
                for key, place in self._places().items()
                if site.pipes
            ),
            *(
                (f"faults[{n}].sensor", f.sensor, set(site.sensors))
                for n, f in enumerate(self.faults, 1)
            ),
        ]
        if control := self.level_control:
            tanks = {node for node in site.nodes if site.level_of(node)}
            references += [
                ("level_control.node", control.node, ends - tanks),
                ("level_control.tank", control.tank, tanks),
            ]
        return [
            f"{key}: '{name}' does not fit the site; {suggest(name, sorted(known))}"
            for key, name, known in references
            if name not in known
        ]

    def _keys_not_simulated(self, site: Site) -> list[str]:
        problems = []
        if not site.pipes:
            named = [f"{key}.pipe" for key, place in self._places().items() if place.pipe]
            named += self._keys_of_a_main(site)
            problems += [f"{key}: the site has no pipes; remove it" for key in named]
        elif self.customers and not self.runs_as_district(site):
            others = ", ".join(self._keys_of_a_main(site)) if site.is_district else ""
            reason = f"not simulated together with {others}" if others else "for a district only"
            problems.append(f"customers: {reason}; remove it")
        refused = _REFUSED_KEYS[site.fluid.kind].items()
        return problems + [
            f"{key}: {cure}"
            for key, cure in refused
            if getattr(self, key) != getattr(Scenario(), key)
        ]

    def _events_after_the_end(self) -> list[str]:
        starts_h = {
            "moves[{}].at_h": [move.at_h for move in self.moves],
            "demand_changes[{}].at_h": [change.at_h for change in self.demand_changes],
            "friction.drag_reducers[{}].start_h": [d.start_h for d in self.friction.drag_reducers],
            "friction.local_losses[{}].start_h": [k.start_h for k in self.friction.local_losses],
            "isolations[{}].start_h": [isolation.start_h for isolation in self.isolations],
            "shut_ins[{}].start_h": [spell.start_h for spell in self.shut_ins],
            "leaks[{}].start_h": [leak.start_h for leak in self.leaks],
            "faults[{}].start_h": [fault.start_h for fault in self.faults],
        }
        return [
            f"{key.format(n)}: after the end; give under {self.duration_h:g}, or raise duration_h"
            for key, hours in starts_h.items()
            for n, hour in enumerate(hours, 1)
            if hour >= self.duration_h
        ]

    def _positions_beyond_their_pipes(self, site: Site) -> list[str]:
        return [
            f"{key}.position_m: beyond the pipe; give at most {pipe.length_m:g}"
            for key, place in self._places().items()
            if (pipe := site.pipes.get(place.pipe)) and place.position_m > pipe.length_m
        ]
