"""The last weeks of a district as residuals of its model, with the known losses and shifts fitted.

The channels are the model's outputs in each period of the day, and then each section's level of
net inflow. Every loss draws its water in the model, so losses that overlap need no superposition.
Its course in time may still bend, and its signature may be wrong, each within a prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from leakflow.schemas.units import DAY_S, HOUR_S
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.growth import rate_prior
from leakflow.tasks.inference.district.state import (
    PERIOD_EDGES,
    PERIODS,
    Day,
    LoggerNoise,
    Loss,
    Shift,
)
from leakflow.tasks.inference.district.window import FREE_SD, Whitener, Window
from leakflow.tasks.model.district.network import DistrictNetwork
from leakflow.tasks.model.missing_values import known_mean

# These were chosen on simulated street grids and on the replica of L-Town (docs/districts.md).
# The error of a pipe's friction that calibration leaves, and a further error of each output.
_FRICTION_SD, _SIGNATURE_SD = 0.2, 0.015
# Once a loss is placed, its errors are allowed this multiple of their size, so that a large leak
# that fits poorly does not pass for two.
_LEEWAY = 3.5
_REACH_SD = 0.1  # the error of the size of a whole signature
# The day's pumping and demand change the head losses in a few patterns. Their errors, too, are
# allowed more than their usual size.
_STATE_PATTERNS, _STATE_FRICTION_SD = 4, 0.3
FEWEST_WINDOW_DAYS = 4
_STEADY_WITHIN = 0.03  # the share by which the pressure alone moves a leak's flow
_DEMAND_STEP_SD = 5  # a step in the demand, as a multiple of the level's white noise
# The error of the time of a step.
_EDGE_S = 2 * HOUR_S
# The level of the inflow: its white noise, daily drift and trend, as multiples of its scatter.
# All are about one and a half times their usual size, because of the heavy tails.
_LEVEL_WHITE, _LEVEL_DRIFT, _LEVEL_TREND = 1.4, 0.8, 0.4
# The covariance of the readings' scatter rests on few days, so it is shrunk towards its diagonal.
_SHRINKAGE = 0.1
_LEAST_SD = 1e-4  # [m or kg/s], a hundredth of a usual logger's resolution


class _Terms(NamedTuple):
    """What a loss adds to a window's fit."""

    prior_kg_s: Floats  # by day
    bends: Floats  # [k, day]: the ways in which its rates may differ from that
    columns: Floats  # of the bends
    errors: list[Floats]  # the columns of its signature's errors


@dataclass(frozen=True)
class Residuals:
    """A window of days, and one hypothesis about its events. The last day is the latest."""

    model: DistrictNetwork
    recorded: Sequence[Day]
    levels_kg_s: Floats  # [recorded day, section], with the losses in them
    level_scatter_kg_s: Floats  # by section
    noise: LoggerNoise
    losses: tuple[Loss, ...]
    shifts: tuple[Shift, ...]

    @property
    def now_s(self) -> float:
        return self.recorded[-1].end_s

    @cached_property
    def _rows(self) -> list[int]:
        """The recorded days that count. Head loss is not linear, so a day with a step does not."""
        odd_s = [shift.onset_s for shift in self.shifts if shift.kind == "odd_day"]
        rows = [
            row
            for row, day in enumerate(self.recorded)
            if not any(day.start_s - _EDGE_S < at_s < day.end_s + _EDGE_S for at_s in odd_s)
        ]
        return rows if len(rows) >= FEWEST_WINDOW_DAYS else [*range(len(self.recorded))]

    @cached_property
    def days(self) -> list[Day]:
        return [self.recorded[row] for row in self._rows]

    @cached_property
    def ordinals(self) -> Floats:
        return np.array([day.ordinal for day in self.days], float)

    @cached_property
    def spans_s(self) -> tuple[Floats, Floats]:
        """The start and the end [day, group] of each period, and then of the whole day."""
        start_s, end_s = np.array([[day.start_s, day.end_s] for day in self.days]).T[:, :, None]
        shares = np.r_[PERIOD_EDGES[:-1], 0.0], np.r_[PERIOD_EDGES[1:], 1.0]
        first, last = (start_s + share * (end_s - start_s) for share in shares)
        return first, last

    @property
    def pressure_channels(self) -> int:
        return PERIODS * self.model.output_count

    @property
    def channels(self) -> int:
        return self.pressure_channels + len(self.model.shares)

    def step(self, onset_s: float) -> Floats:
        """Return the course [day, group] of a unit step."""
        start_s, end_s = self.spans_s
        return np.asarray(((end_s - onset_s) / (end_s - start_s)).clip(0, 1))

    def share(self, loss: Loss) -> Floats:
        """Return the course of a unit flow that runs while a loss does."""
        return self.step(loss.onset_s) - self.step(loss.end_s)

    def ramp(self, onset_s: float) -> Floats:
        """Return the course of a rise from zero to one on the last day."""
        rise = (self.spans_s[1][:, -1:] - DAY_S / 2 - onset_s).clip(0)
        return np.repeat(rise / max(rise[-1, 0], 1.0), PERIODS + 1, axis=1)

    def course(self, loss: Loss) -> Floats:
        """Return a loss's mean flow [day, group]."""
        return loss.rates_on(self.ordinals)[:, None] * self.share(loss)

    @cached_property
    def _states(self) -> Floats:
        return np.array([day.states for day in self.days])

    @cached_property
    def _unit_draws(self) -> Floats:
        """[loss, node]: the draws of 1 kg/s. A loss without a place is spread like the demand."""
        return unit_draws(self.model, self.losses)

    @cached_property
    def _courses(self) -> Floats:
        return np.reshape([self.course(one) for one in self.losses], (-1, *self.spans_s[0].shape))

    @cached_property
    def _predicted(self) -> tuple[Floats, Floats]:
        """The model's outputs [period, day, output] and head losses [period, day, pipe]."""
        # Period by period, so that the solver starts each case from a like one.
        states = self._states.swapaxes(0, 1).reshape(-1, self._states.shape[2])
        flows_kg_s = self._courses[:, :, :PERIODS].transpose(2, 1, 0).reshape(len(states), -1)
        outputs, losses_m = self.model.predict_with_losses(states, flows_kg_s @ self._unit_draws)
        shape = PERIODS, len(self.days), -1
        return outputs.reshape(shape), losses_m.reshape(shape)

    @cached_property
    def values(self) -> Floats:
        """The residuals [day, channel]."""
        outputs = np.array([day.outputs for day in self.days]) - self._predicted[0].swapaxes(0, 1)
        levels_kg_s = self.levels_kg_s[self._rows]
        for loss, course in zip(self.losses, self._courses, strict=True):
            levels_kg_s[:, loss.section] -= course[:, -1]
        return np.hstack([outputs.reshape(len(self.days), -1), levels_kg_s])

    @cached_property
    def _point(self) -> list[tuple[Floats, Floats]]:
        """By period: the last week's mean state and the latest draws, for the derivatives."""
        states, flows_kg_s = self._states[-7:], self._courses[:, :, :PERIODS]
        means = np.nan_to_num(known_mean(states))
        rates_kg_s = np.array([loss.rate_kg_s * loss.is_open for loss in self.losses])
        # The week's net inflow is brought up to date with the losses that changed in it.
        for loss, rate_kg_s, flow_kg_s in zip(self.losses, rates_kg_s, flows_kg_s, strict=True):
            means[:, loss.section - len(self.model.shares)] += rate_kg_s - flow_kg_s[-7:].mean(
                axis=0
            )
        return [(state, rates_kg_s @ self._unit_draws) for state in means]

    @cached_property
    def _linear(self) -> list[tuple[Floats, Floats]]:
        """By period: the signatures at the pipes' ends, and the outputs' derivatives by loss."""
        found = [self.model.linearise(*point) for point in self._point]
        return [(self.model.signatures(linear), linear.by_loss) for linear in found]

    @cached_property
    def signatures(self) -> Floats:
        """[2, channel, pipe]: what 1 kg/s at each pipe's start, and at its end, does."""
        levels = np.eye(len(self.model.shares))[:, self.model.pipe_sections]
        parts = [ends for ends, _ in self._linear]
        return np.concatenate([*parts, np.array([levels, levels])], axis=1)

    @cached_property
    def logger_vectors(self) -> Floats:
        """[channel, logger]: what a step of one metre in each logger does."""
        count = len(self.model.district.gauges)
        vectors = np.tile(np.eye(self.model.output_count)[:, :count], (PERIODS, 1))
        return np.pad(vectors, ((0, len(self.model.shares)), (0, 0)))

    def signature(self, loss: Loss) -> Floats:
        """Return what 1 kg/s of a loss does to each channel."""
        if loss.place is None:
            return np.asarray(np.eye(self.channels)[self.pressure_channels + loss.section])
        pipe, fraction = loss.place
        return np.asarray([1 - fraction, fraction] @ self.signatures[:, :, pipe])

    def effect(self, loss: Loss) -> Floats:
        """Return what all of an open loss does to each channel, without linearising."""
        own = loss.rate_kg_s * unit_draws(self.model, [loss])[0]
        effect = loss.rate_kg_s * self.signature(loss)
        for period, (state, draws) in enumerate(self._point):
            both = self.model.predict(np.array([state, state]), np.array([draws, draws - own]))
            effect[period * both.shape[1] :][: both.shape[1]] = np.nan_to_num(both[0] - both[1])
        return effect

    def _added_losses_m(self, losses: Sequence[Loss], is_in_model: bool) -> Floats:
        """Return [loss, period, pipe]: the head loss that each kg/s of these losses adds."""
        sizes = [
            (abs(one.rate_kg_s) + 1e-3) * (-1 if one.is_open and is_in_model else 1)
            for one in losses
        ]
        sizes_kg_s = np.array(sizes)[:, None]
        draws_kg_s = sizes_kg_s * unit_draws(self.model, losses)
        added_m = [self.model.added_losses_m(*one, draws_kg_s) / sizes_kg_s for one in self._point]
        return np.stack(added_m, axis=1)

    @cached_property
    def _added_losses(self) -> list[tuple[Loss, Floats]]:
        """The same for all the losses that change in the window, which are solved together."""
        losses = [
            one for one, course in zip(self.losses, self._courses, strict=True) if _changes(course)
        ]
        return [*zip(losses, self._added_losses_m(losses, True), strict=True)] if losses else []

    def signature_errors(self, loss: Loss, is_in_model: bool = True) -> Floats:
        """Return [channel, k]: the independent errors of a loss's signature, at a given place."""
        known = [added for one, added in self._added_losses if one is loss]
        added_m = known[0] if known else self._added_losses_m([loss], is_in_model)[0]
        by_friction = [
            by_loss * own for own, (_, by_loss) in zip(added_m, self._linear, strict=True)
        ]
        errors = _FRICTION_SD * np.nan_to_num(np.vstack(by_friction))
        own = self.signature(loss)[: self.pressure_channels]
        errors = _root(errors @ errors.T + np.diag((_SIGNATURE_SD * own) ** 2))
        return np.pad(errors, ((0, len(self.model.shares)), (0, 0)))

    @cached_property
    def noise_components(self) -> list[tuple[Floats, bool]]:
        """The covariances of which the noise is a weighted sum, and whether each one drifts.

        They are the readings' scatter, demand that moves between streets, and each logger's zero.
        """
        count = np.diff(PERIOD_EDGES) * self.days[-1].net_kg_s.shape[1]
        root = np.sqrt(self.noise.weight.clip(1e-9) * count[:, None])
        scatter = block_diag(*(self.noise.scatter / root[:, :, None] / root[:, None, :]))
        diagonal = _SHRINKAGE * np.diag(scatter) + _LEAST_SD**2
        scatter = (1 - _SHRINKAGE) * scatter + np.diag(diagonal)
        network, shares = self.model.network, self.model.shares.sum(axis=0)
        at_pipes = shares[network.start[: self.signatures.shape[2]]]
        moved = self.signatures[0, : self.pressure_channels] * at_pipes**0.5
        outputs = self.model.output_count
        is_logger = np.arange(outputs) < len(self.model.district.gauges)
        zeros = np.kron(np.ones((PERIODS, PERIODS)), np.diag(is_logger))
        # All three start at about the same size.
        loggers = np.flatnonzero(np.tile(is_logger, PERIODS))
        usual = np.median(np.diag(scatter)[loggers])
        streets = moved @ moved.T
        streets *= usual / max(np.median(np.diag(streets)[loggers]), 1e-30)
        components = scatter, streets, usual * zeros, streets, usual * zeros
        padded = (np.pad(one, (0, len(self.model.shares))) for one in components)
        return [*zip(padded, (False, False, False, True, True), strict=True)]

    @cached_property
    def whitener(self) -> Whitener:
        white, drift = np.zeros((2, self.channels, self.channels))
        for scale, (one, is_drift) in zip(self.noise.scales, self.noise_components, strict=True):
            (drift if is_drift else white)[:] += scale * one
        levels = np.arange(self.pressure_channels, self.channels)
        white[levels, levels] = (_LEVEL_WHITE * self.level_scatter_kg_s) ** 2
        drift[levels, levels] = (_LEVEL_DRIFT * self.level_scatter_kg_s) ** 2
        group = np.r_[np.repeat(np.arange(PERIODS), self.model.output_count), 0 * levels + PERIODS]
        # Under a source of unknown head, all the loggers may move together by metres.
        together = np.kron(np.eye(PERIODS), self.model.floating.T @ self.model.floating)
        white[: len(together), : len(together)] += together
        return Whitener(self.ordinals, self.values, white, drift, group)

    def shift_vectors(self, shift: Shift) -> Floats:
        """Return [channel, k]: the vectors that a shift may move, each at its prior size."""
        sd, outputs = self.whitener.sd, self.model.output_count
        if shift.kind == "demand":
            channel = self.pressure_channels + shift.index
            return np.asarray(_DEMAND_STEP_SD * sd[channel] * np.eye(self.channels)[:, [channel]])
        if shift.index < 0:
            return np.diag(FREE_SD * sd)
        vector = np.zeros((self.channels, 1))
        vector[shift.index : self.pressure_channels : outputs] = FREE_SD * sd[shift.index]
        return vector

    @cached_property
    def _terms(self) -> list[_Terms]:
        return [*map(self._terms_of, self.losses, self._courses)]

    def _terms_of(self, loss: Loss, course: Floats) -> _Terms:
        whitener, share, signature = self.whitener, self.share(loss), self.signature(loss)
        prior_kg_s, bends = rate_prior(loss, self.ordinals, self.days[0].start_s)
        columns = whitener.courses(bends[:, :, None] * share, signature)
        if not _changes(course):
            return _Terms(prior_kg_s, bends, columns, [])
        # An error along the signature itself would stand in for the rate, so it is kept small.
        doubts, own = self.doubts(loss, _LEEWAY), signature * (whitener.group < PERIODS)
        weighted = whitener.across @ (whitener.across.T @ own)
        doubts -= np.outer(own, weighted @ doubts / max(float(weighted @ own), 1e-30))
        errors = np.c_[doubts, _REACH_SD * own]
        # Head loss is not linear, so the errors change as a loss grows.
        curved = course * (course / np.abs(course).max() - np.sign(loss.rate_kg_s))
        courses = [course, curved] if loss.is_growing else [course]
        return _Terms(
            prior_kg_s, bends, columns, [whitener.uncertain(one, errors) for one in courses]
        )

    def doubts(self, loss: Loss, leeway: float = 1.0) -> Floats:
        """Return [channel, k]: the errors of a loss's signature, by the model and its place."""
        others = self.signatures.mean(axis=0)
        if loss.fit is None:
            others = others[:, self.model.pipe_sections == loss.section]
            weight = np.ones(others.shape[1])
        else:
            others = others[:, loss.fit.pipes]
            weight = np.exp(-0.25 * loss.fit.least_misfit)  # wider than the posterior
        apart, errors = others - self.signature(loss)[:, None], self.signature_errors(loss)
        errors *= leeway * (loss.fit.error_size if loss.fit else 1.0)
        return _root((apart * weight) @ apart.T / weight.sum() + errors @ errors.T)

    @cached_property
    def _state_errors(self) -> list[Floats]:
        """The columns for what wrong friction does as the pumping and the demand vary by day.

        The pipes' head losses vary in a few patterns, apart from those that follow the losses.
        """
        columns, outputs = [], self.model.output_count
        for period, (_, by_loss) in enumerate(self._linear):
            own = slice(period * outputs, (period + 1) * outputs)
            losses_m = np.nan_to_num(
                self._predicted[1][period] - known_mean(self._predicted[1][period])
            )
            courses = self._courses[:, :, period].T - self._courses[:, :, period].mean(axis=1)
            losses_m -= courses @ np.linalg.lstsq(courses, losses_m, 1e-2)[0]
            seen = losses_m * np.linalg.norm(by_loss / self.whitener.sd[own, None], axis=0)
            for in_time in np.linalg.eigh(seen @ seen.T)[1].T[-_STATE_PATTERNS:]:
                errors = _STATE_FRICTION_SD * by_loss * (in_time @ losses_m)
                vectors = np.zeros((self.channels, outputs))
                vectors[own] = _root(errors @ errors.T)
                columns.append(
                    self.whitener.uncertain(np.tile(in_time, (PERIODS + 1, 1)).T, vectors)
                )
        return columns

    @cached_property
    def window(self) -> Window:
        """The fit of all the events."""
        return self.window_without(None)

    def window_without(self, without: Loss | Shift | None) -> Window:
        """Return the fit of all the events but one, which stays in the residuals."""
        values, parts, others = self.values.copy(), list[Floats](), [*self._state_errors]
        for loss, course, terms in zip(self.losses, self._courses, self._terms, strict=True):
            if loss is not without:
                course = course - terms.prior_kg_s[:, None] * self.share(loss)
                parts, others = [*parts, terms.columns], [*others, *terms.errors]
            values += course[:, self.whitener.group] * self.signature(loss)
        # The seasons move the customers' demand in one direction for weeks.
        seasons = np.zeros((self.channels, len(self.model.shares)))
        seasons[self.pressure_channels :] = np.diag(_LEVEL_TREND * self.level_scatter_kg_s)
        others.append(
            self.whitener.columns(
                np.tile(self.ordinals - self.ordinals[0], (PERIODS + 1, 1)).T, seasons
            )
        )
        others += [
            self.whitener.columns(self.step(shift.onset_s), self.shift_vectors(shift))
            for shift in self.shifts
            if shift is not without
            and shift.kind != "odd_day"
            and shift.onset_s > self.days[0].start_s
        ]
        return Window.fitted(self.whitener, self.whitener.values(values), [*parts, *others])

    def refitted(self) -> tuple[Loss, ...]:
        """Return the losses with the rates that the fit of all the events gives them."""
        losses, first = [], 0
        for loss, (prior_kg_s, bends, *_) in zip(self.losses, self._terms, strict=True):
            rates_kg_s = prior_kg_s + self.window.coefficients[first : first + len(bends)] @ bends
            sign = np.sign(loss.rates_kg_s.sum())
            rates_kg_s = sign * np.maximum(sign * rates_kg_s, 1e-6)
            first += len(bends)
            ran = np.flatnonzero(self.share(loss).any(axis=1))
            is_fitted = len(ran) and (loss.is_open or loss.found_by != "burst")
            losses.append(
                loss.with_rates(self.ordinals[ran], rates_kg_s[ran]) if is_fitted else loss
            )
        return (*losses,)

    @property
    def events(self) -> tuple[Loss | Shift, ...]:
        return *self.losses, *self.shifts

    def is_known_step(self, onset_s: float) -> bool:
        """Return whether a known loss starts or stops between the same two days as a step does."""
        step, sudden = self.step(onset_s), (one for one in self.losses if not one.is_gradual)
        edges_s = (at_s for one in sudden for at_s in (one.onset_s, one.end_s))
        return any(np.array_equal(self.step(at_s), step) for at_s in edges_s)

    def without_day(self, moment_s: float) -> "Residuals":
        """Return the residuals without the day of a moment, or the days on both sides."""
        return self.changed(Shift("odd_day", moment_s, self.now_s))

    def changed(self, new: Loss | Shift | None, *old: Loss | Shift | None) -> "Residuals":
        """Return the residuals with a new event, if one is given, in place of the old ones."""
        kept = [event for event in self.events if not any(event is one for one in old)]
        events = sorted([*kept, new] if new else kept, key=lambda event: event.onset_s)
        losses = tuple(event for event in events if isinstance(event, Loss))
        return replace(self, losses=losses, shifts=tuple(e for e in events if isinstance(e, Shift)))


def unit_draws(model: DistrictNetwork, losses: Sequence[Loss]) -> Floats:
    """Return [loss, node]: how 1 kg/s of each loss changes the model's draws."""
    draws = np.zeros((len(losses), model.network.node_count))
    for row, loss in zip(draws, losses, strict=True):
        if loss.place:
            row[:] = model.leak_draws(np.array(loss.place[:1]), np.array(loss.place[1:]))
    return draws


def _changes(course: Floats) -> bool:
    """Return whether a loss's flow changes by more than its pressure alone would make it."""
    return bool(np.ptp(course, axis=0).max() > _STEADY_WITHIN * np.abs(course).max())


def _root(covariance: Floats) -> Floats:
    """Return a matrix whose product with its transpose is the covariance."""
    least = 1e-10 * np.diag(covariance) + 1e-30
    return np.asarray(np.linalg.cholesky(covariance + np.diag(least)))
