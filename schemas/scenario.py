"""A scenario to simulate. See docs/simulation.md. Times are hours after `start`."""

from datetime import UTC, datetime
from typing import Annotated, Literal

from pydantic import Field

from leakflow.schemas.base import Name, NotNegative, Number, Positive, Section
from leakflow.schemas.errors import suggest
from leakflow.schemas.site import Site

Share = Annotated[NotNegative, Field(lt=1)]


class Operations(Section):
    """Routine operation: a daily cycle at the outlets, and random steps of pumps and valves."""

    daily_swing: Share = 0.05
    steps_per_day: NotNegative = 3.0
    step_size: Share = 0.12
    step_time_s: Positive = 60.0


class Move(Section):
    """A pump's pressure, or a valve's opening, goes to `to` times its nominal value."""

    node: Name
    at_h: NotNegative
    to: NotNegative
    over_s: Positive = 60.0


class Leak(Section):
    """An orifice that passes `rate_kg_s` at the nominal pressure, once fully grown."""

    pipe: Name
    position_m: NotNegative
    rate_kg_s: Positive
    start_h: NotNegative
    growth_h: NotNegative = 0.0
    end_h: Positive | None = None


class Fault(Section):
    """A sensor going wrong. `size` is a share of the reading (gain) or of its nominal (offset)."""

    sensor: Name
    kind: Literal["gain", "offset", "frozen", "zero", "missing"]
    start_h: NotNegative
    end_h: Positive | None = None
    size: Number = 0.0


class Errors(Section):
    """How sound instruments and drawings err: standard deviations, as shares."""

    friction: Share = 0.05
    pipe_friction: Share = 0.02
    meter_gain: Share = 0.005
    meter_noise: Share = 0.003
    meter_drift: Share = 0.0002
    pressure_gain: Share = 0.002
    pressure_noise: Share = 0.001
    pressure_drift: Share = 0.0001
    zero: Share = 0.001
    drift_time_h: Positive = 4.0
    spikes: Share = 0.0002
    missing: Share = 0.001
    outages_per_day: NotNegative = 0.2
    outage_h: Positive = 0.5


class Scenario(Section):
    """What happens to a site, and how it is recorded."""

    start: datetime = datetime(2026, 1, 1, tzinfo=UTC)
    duration_h: Positive = 72.0
    interval_s: Annotated[Number, Field(ge=0.001)] = 30.0
    seed: Annotated[int, Field(ge=0)] = 0
    heads_m: dict[str, Number] = Field(default_factory=dict)
    flows_kg_s: dict[str, Positive] = Field(default_factory=dict)
    operations: Operations = Operations()
    moves: tuple[Move, ...] = ()
    leaks: tuple[Leak, ...] = ()
    faults: tuple[Fault, ...] = ()
    errors: Errors = Errors()

    def mismatches(self, site: Site) -> list[str]:
        """Return what it refers to that the site does not have."""
        ends = {sensor.node for sensor in site.sensors.values() if sensor.is_meter}
        references = [
            *((f"heads_m.{node}", node, ends) for node in self.heads_m),
            *((f"flows_kg_s.{node}", node, ends) for node in self.flows_kg_s),
            *((f"moves[{n}].node", m.node, ends) for n, m in enumerate(self.moves, 1)),
            *((f"leaks[{n}].pipe", k.pipe, set(site.pipes)) for n, k in enumerate(self.leaks, 1)),
            *(
                (f"faults[{n}].sensor", f.sensor, set(site.sensors))
                for n, f in enumerate(self.faults, 1)
            ),
        ]
        problems = [
            f"{key}: '{name}' does not fit the site; {suggest(name, sorted(known))}"
            for key, name, known in references
            if name not in known
        ]
        return problems + [
            f"leaks[{n}].position_m: beyond the pipe; give at most {pipe.length_m:g}"
            for n, leak in enumerate(self.leaks, 1)
            if (pipe := site.pipes.get(leak.pipe)) and leak.position_m > pipe.length_m
        ]
