"""One leak of the joint fit, as the papers' methods need it: steady, calibrated readings."""

from dataclasses import dataclass, replace

import numpy as np

from leakflow.schemas.stages import Classifier
from leakflow.tasks.hydraulics.network import Network, Place
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.hydraulics.tree import hang_from
from leakflow.tasks.inference.fitting import Fit
from leakflow.tasks.inference.voting import Estimator
from leakflow.tasks.model.conventions import AVERAGED_BLOCKS, CLEAR_SD
from leakflow.tasks.model.devices import is_gauged, measured_losses_m
from leakflow.tasks.model.gas_line import GasBlocks, corrected_gas_blocks
from leakflow.tasks.model.pipeline import PipelineModel

_LEAST_LOSS = 0.01  # of a pipe's calibrated head loss; it only keeps the friction positive


@dataclass(frozen=True)
class FittedLeak:
    """One leak of the joint fit. Other methods take its calibration, but not this leak's place."""

    fit: Fit
    event: int
    rate_kg_s: float
    classifier: Classifier | None = None
    estimator: Estimator | None = None
    pipe_order: tuple[str, ...] = ()  # the site file's pipes
    suspect_pipe: int = 0  # as the latest of those methods named it

    @property
    def model(self) -> PipelineModel:
        return self.fit.problem.model

    @property
    def network(self) -> Network:
        """The network with the friction that it had while the leak ran."""
        rows, network = self.steady_rows(), self.fit.parameters.network(self.model.network)
        ln_friction = self.fit.linearised.ln_friction[rows].sum() / max(rows.sum(), 1)
        local = 1 + self.fit.linearised.local_loss[rows].sum(axis=0) / max(rows.sum(), 1)
        return replace(
            network,
            friction_scale=network.friction_scale * np.exp(ln_friction) * local.clip(_LEAST_LOSS),
            device_curves=0 * network.device_curves,  # see `heads_m`
        )

    def other_leaks(self) -> tuple[list[Place], list[int]]:
        """Return the other leaks' places, and their indices among the fit's leaks."""
        events = self.fit.events
        others = [(e.place, i) for i, e in enumerate(events) if e.place and i != self.event]
        return [place for place, _ in others], [self.fit.leak_number(i) for _, i in others]

    def steady_rows(self) -> Bools:
        """Flag the steady blocks in which the leak ran at half its peak or more.

        The papers take leaks one at a time, so blocks from before any later leak are preferred.
        """
        problem, event = self.fit.problem, self.fit.events[self.event]
        series = problem.series
        size = event.shapes(series.start_s, series.end_s) @ [c.size for c in event.changes]
        rows: Bools = size > 0.5 * size.max(initial=0.0)
        if not rows.any():
            return rows
        scatter = np.where(np.isnan(series.value), 0.0, problem.variance)
        # A block whose error is several times the usual error holds a transient.
        rows &= (scatter <= CLEAR_SD**2 * np.quantile(scatter[rows], 0.75, axis=0)).all(axis=1)
        later_s = [e.onset_s for e in self.fit.events if e.is_leak and e.onset_s > event.onset_s]
        alone = rows & (series.end_s <= min(later_s, default=np.inf))
        return alone if alone.sum() >= AVERAGED_BLOCKS else rows

    def rows_with_heads(self) -> tuple[Bools, Ints]:
        """Return the steady blocks, and the heads that they all have; none if no loss shows."""
        model, rows = self.model, self.steady_rows()
        known = np.isfinite(self.fit.problem.series.value[:, model.heads])
        heads = np.flatnonzero(known[rows].sum(axis=0) > 0.5 * rows.sum())
        rows &= known[:, heads].all(axis=1)
        is_enough = model.shows_head_loss(np.isin(np.arange(known.shape[1]), heads)[None])[0]
        return rows, heads if is_enough and rows.any() else heads[:0]

    def heads_m(self, rows: Bools) -> Floats:
        """Return the calibrated heads. In a tree, what pumps and valves add is taken out."""
        model, linear = self.model, self.fit.linearised
        heads_m = model.heads_m(linear.values[rows], self.fit.parameters.droop)
        if not len(devices := model.network.devices) or not (tree := hang_from(model.network, 0)):
            return heads_m
        measured_m = np.where(
            is_gauged(model), measured_losses_m(model, linear.values[rows]), np.nan
        )
        losses_m = np.where(np.isnan(measured_m), linear.equations.device_loss_m[rows], measured_m)
        passed = np.array(
            [np.isin(devices, tree.path_to(n)) for n in model.sensors.node[model.heads]]
        )
        return np.asarray(heads_m + losses_m * tree.direction[devices] @ passed.T)

    def draws_m3_s(self, rows: Bools) -> Floats:
        """Return the flow out of each node, then out of each of the other leaks."""
        linear, model = self.fit.linearised, self.model
        others_m3_s = linear.leak_kg_s[rows][:, self.other_leaks()[1]] / model.density_kg_m3
        lost_kg_s = linear.leak_kg_s[rows].sum(axis=1)
        values = model.boundary.closed_by_unmetered(linear.values[rows], lost_kg_s)
        return np.hstack([model.draws_m3_s(values), others_m3_s])

    def gas_blocks(self) -> GasBlocks:
        """Return a gas line's recent blocks, calibrated and corrected for any sensor's shift."""
        series = self.fit.problem.uncompensated
        assert series is not None
        values = series.value.copy()
        for event, columns in self.fit.terms:
            if event.suspects:
                zeros, gains = np.split(self.fit.estimate[columns], 2)
                shapes, own = event.shapes(series.start_s, series.end_s), event.suspects[0]
                values[:, own] += shapes @ zeros + shapes @ gains * series.value[:, own]
        series = replace(series, value=values)
        return corrected_gas_blocks(self.model, series, self.fit.problem.calibration.parameters)
