"""A valve test as a model: the network, the closure, and the clock that traces are compared on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from leakflow.tasks.hydraulics.characteristics import Transient
from leakflow.tasks.hydraulics.impedance import Friction, Laplace, WaveSystem, linear_waves
from leakflow.tasks.hydraulics.network import Network, Place, cut_at
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.hydraulics.steady import SteadyState, solve_steady

# The constants are engineering judgement.
BLUR_STEPS = 3.0  # traces are compared after this much Gaussian smoothing
_STRIDE = 2  # a smoothed trace keeps one step in this many
# The prior errors of what the files state, as natural logarithms: of the closure's duration, the
# stopped flow, the friction, all the wave speeds together, and each pipe's own wave speed.
_LN_CLOSING_SD, _LN_FLOW_SD, _LN_FRICTION_SD = 0.5, 0.2, 0.3
_LN_SPEED_SD, _LN_PIPE_SPEED_SD = 0.04, 0.015


class Orifice(NamedTuple):
    """A leak: an orifice at a place."""

    place: Place
    orifice_m2_5_s: float


@dataclass(frozen=True)
class ValveTestModel:
    """Times count from the first step. Heads are [step, sensor]."""

    network: Network
    fixed_node: Ints
    fixed_head_m: Floats
    valve_node: int
    sensor_node: Ints
    flow_before_m3_s: float
    flow_after_m3_s: float
    closes_at_s: float
    closing_time_s: float
    step_s: float
    step_count: int

    def tuned(self, unknowns: Floats) -> "ValveTestModel":
        """Return the model with a vector of departures applied; see `prior_sd`."""
        delay_s, ln_closing, ln_flow, ln_friction, ln_speed = unknowns[:5]
        network = replace(
            self.network,
            friction_scale=self.network.friction_scale * np.exp(ln_friction),
            wave_speed_m_s=self.network.wave_speed_m_s * np.exp(ln_speed + unknowns[5:]),
        )
        stopped_m3_s = (self.flow_before_m3_s - self.flow_after_m3_s) * np.exp(ln_flow)
        return replace(
            self,
            network=network,
            closes_at_s=self.closes_at_s + delay_s,
            closing_time_s=self.closing_time_s * np.exp(ln_closing),
            flow_before_m3_s=self.flow_after_m3_s + stopped_m3_s,
        )

    @property
    def prior_sd(self) -> Floats:
        """The prior standard deviations of the unknowns, in the order that `tuned` takes."""
        start_sd_s = self.closing_time_s + 5 * self.step_s
        common = [start_sd_s, _LN_CLOSING_SD, _LN_FLOW_SD, _LN_FRICTION_SD, _LN_SPEED_SD]
        return np.array([*common, *[_LN_PIPE_SPEED_SD] * self.network.pipe_count])

    @property
    def stopped_m3_s(self) -> float:
        """How much the valve changes the flow."""
        return abs(self.flow_before_m3_s - self.flow_after_m3_s)

    @property
    def valve_flow_m3_s(self) -> Floats:
        """The flow through the valve at each step."""
        closure_s = [self.closes_at_s, self.closes_at_s + self.closing_time_s]
        flows = [self.flow_before_m3_s, self.flow_after_m3_s]
        return np.asarray(np.interp(self.step_s * np.arange(self.step_count), closure_s, flows))

    @property
    def laplace(self) -> Laplace:
        """The transform of smoothed traces."""
        return Laplace(_STRIDE * self.step_s, len(self.smooth(np.zeros(self.step_count))))

    def smooth(self, series: Floats, steps: float = BLUR_STEPS) -> Floats:
        """Return a trace blurred and thinned, less its end, where the blur lacks readings."""
        blurred: Floats = gaussian_filter1d(series, steps, axis=0, mode="nearest")
        return blurred[: -int(2 * steps) : _STRIDE]

    def _conditions(self, orifices: Sequence[Orifice]) -> tuple[Network, Floats, Floats]:
        network = cut_at(self.network, [orifice.place for orifice in orifices]).network
        demand = np.zeros((self.step_count, network.node_count))
        demand[:, self.valve_node] = self.valve_flow_m3_s
        coefficient = [0.0] * self.network.node_count + [
            orifice.orifice_m2_5_s for orifice in orifices
        ]
        return network, demand, np.array(coefficient)

    def steady(self, orifices: Sequence[Orifice] = ()) -> SteadyState:
        """Return the state before the closure. The orifices are the last nodes."""
        network, demand, coefficient = self._conditions(orifices)
        return solve_steady(
            network, self.fixed_node, self.fixed_head_m[None], demand[:1], coefficient[None]
        )

    def heads_m(self, orifices: Sequence[Orifice] = (), substeps: int = 1) -> Floats:
        """Return the sensors' heads by the nonlinear model, which may divide each step."""
        fine = replace(self, step_s=self.step_s / substeps, step_count=self.step_count * substeps)
        network, demand, coefficient = fine._conditions(orifices)
        run = Transient(
            network, fine.step_s, self.fixed_node, self.fixed_head_m, demand[0], coefficient
        )
        return run.advance(demand_m3_s=demand, watched_node=self.sensor_node).head_m[::substeps]

    def waves(self, friction: Friction = "steady") -> WaveSystem:
        """Return the sound network, linearised."""
        return linear_waves(
            self.network, self.steady().flow_m3_s[0], self.laplace.frequencies, friction
        )

    def surge(self) -> Floats:
        """Return the smoothed flow that the closure holds back."""
        return self.smooth(self.flow_before_m3_s - self.valve_flow_m3_s)

    def linear_heads_m(
        self,
        friction: Friction = "steady",
        orifices: Sequence[Orifice] = (),
        first_order: bool = False,
    ) -> Floats:
        """Return the rise of the sensors' smoothed heads by the impedance matrix."""
        network = cut_at(self.network, [orifice.place for orifice in orifices]).network
        state, nodes = self.steady(orifices), slice(self.network.node_count, None)
        pressure_m = np.maximum(state.head_m[0] - network.elevation_m, 1e-9)
        admittance = (state.leak_m3_s[0] / (2 * pressure_m))[nodes]
        leaks = [
            (orifice.place, y) for orifice, y in zip(orifices, admittance.tolist(), strict=True)
        ]
        impedance = self.waves(friction).impedance(self.fixed_node, leaks, first_order=first_order)
        from_valve = impedance[:, self.sensor_node, self.valve_node]
        return self.laplace.inverse(from_valve * self.laplace.forward(self.surge())[:, None])
