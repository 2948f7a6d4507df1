"""The calibrated model of the pipes' contents, with its inputs and its results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from leakflow.tasks.hydraulics.network import Network, Place, cut_at
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.hydraulics.steady import solve_steady
from leakflow.tasks.model.events import Event
from leakflow.tasks.model.gas_line import GasBlocks
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.parameters import Parameters
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries


@dataclass(frozen=True)
class ContentsModel:
    """What a baseline taught about the fluid."""

    parameters: Parameters
    line: Parameters  # the friction and sensor errors with which `parameters` were fitted
    friction_scale: float  # the pipes' true friction, divided by the steady model's
    memory_s: float  # the time in which a disturbance decays by a factor of e
    usual_pa: float  # absolute
    usual_k: float
    packing_error: float = 0.0  # the share of a gas's packing that the model may miss
    is_jittery: bool = True  # whether the modelled packing is smoothed, because gauges are noisy
    baseline: GasBlocks | None = None  # the leak-free blocks, for the gas locators

    def __getitem__(self, group: str) -> float:
        return float(self.parameters[group].item())


@dataclass(frozen=True)
class ContentsState:
    """The contents at the end of a block, and how far a gas's modelled flows may be off."""

    time_s: float
    parcels: Floats
    gas: Floats | None = None
    error_share: float = 0.0


@dataclass(frozen=True)
class Effects:
    """What the contents did in each block."""

    correction: Floats  # [block, sensor]: what to add to a value for the steady model to hold
    model_error: Floats  # [block, sensor]: the standard error of the correction
    stored_kg_s: Floats  # the rate at which the pipes store fluid
    unrest_kg_s: Floats  # the sum of the magnitudes of a gas's packing at each node
    error_share: Floats  # the model's error after a gap or a restart, as a share of the flow
    density_share: Floats  # see `BlockSeries`
    surprise_k: Floats  # [block, node]: the thermometers less the model, or NaN
    friction_ratio: float  # the steady model's loss to friction, divided by this model's
    last: ContentsState
    jitter_kg_s: Floats | float = 0.0  # the white error of the packing, from thermometers' noise
    drawn_kg_s: Floats | None = None  # [block, node]: the flow out of a gas's model
    gauges_pa: Floats | None = None  # [block, gauge]: the pseudo-pressures in a gas's model


@dataclass(frozen=True)
class Passage:
    """Blocks through which to follow the contents, with all that is known of the line."""

    series: BlockSeries
    model: PipelineModel
    profile: Profile
    contents: ContentsModel
    log: Sequence[Event] = ()
    before: ContentsState | None = None

    @cached_property
    def values(self) -> Floats:
        """The calibrated readings, with holes bridged."""
        return self.contents.line.correct(self.series.filled(self.profile.centre))

    @cached_property
    def places(self) -> list[Place]:
        return [event.place for event in self.log if event.place]

    @cached_property
    def leak_m3_s(self) -> Floats:
        """The flow [block, place] of each leak that has been placed."""
        series = self.series
        flows = [
            event.shapes(series.start_s, series.end_s) @ [change.size for change in event.changes]
            for event in self.log
            if event.place
        ]
        return np.reshape(flows, (-1, len(series))).T / self.model.density_kg_m3

    @cached_property
    def cells(self) -> Network:
        """The network in short pieces, with the steady model's friction."""
        cut, pipes = self.model.drawn_cells, self.contents.line.network(self.model.network)
        return replace(
            cut.network,
            friction_scale=pipes.friction_scale[cut.parent],
            roughness_m=pipes.roughness_m[cut.parent],
        )

    @property
    def true_cells(self) -> Network:
        """The network in short pieces, with the pipes' true friction."""
        scale = self.contents.friction_scale * self.cells.friction_scale
        return replace(self.cells, friction_scale=scale)

    def steady(self, draws_m3_s: Floats, leak_share: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """Return the steady model's flows in the cells, and its heads less the inlet's head.

        `draws_m3_s` is by node of the site. The leaks, times `leak_share`, are drawn as well.
        """
        model, cells, leak_m3_s = self.model, self.model.drawn_cells, leak_share * self.leak_m3_s
        state = solve_steady(
            cut_at(self.contents.line.network(model.network), self.places).network,
            np.array([model.inlet]),
            np.zeros((len(draws_m3_s), 1)),
            np.hstack([draws_m3_s, leak_m3_s]),
            device_loss_m=model.device_losses_m(self.values),
        )
        lost_m3_s = leak_m3_s @ cells.shares_beyond(self.places)
        flow_m3_s = np.nan_to_num(state.flow_m3_s)[:, cells.parent] - lost_m3_s
        return flow_m3_s, np.nan_to_num(state.head_m)
