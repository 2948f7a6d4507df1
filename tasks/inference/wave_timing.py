"""Calibrate the wave speed and the gauges' clocks, and solve for where a wave began.

A front that starts at place x and time t0 is recorded by gauge g at

    t_g = t0 + s * T_g(x) + c_g

T_g is the travel time at the drawn wave speeds, s is the slowness (the true travel time over the
drawn one), and c_g is the offset of the gauge's clock. A transit from gauge i to gauge j takes

    s * T_ij + c_j - c_i

which is linear in s and c. `Timing.of` solves for those by least squares with normal priors. Along
one pipe, T_g is linear in x, so `Timing.origin` solves for t0 and x on each pipe by generalised
least squares. Its covariance includes the errors of s and c.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.pressure_state import Front, PipeFit, Transit
from leakflow.tasks.model.wave_paths import Paths

# These standard deviations are engineering judgement.
# The relative error of a drawn wave speed. Wall thickness, anchoring and air are seldom known well.
_DRAWN_SPEED_SD = 0.1
# The least relative change of the wave speed along the pipes and from day to day. About one kelvin
# changes it this much. Transits that scatter more replace this value.
_UNEVEN_SPEED_SD = 0.002
# Transits in one direction cannot tell a clock's offset from the wave speed, so the clocks are then
# assumed to be synchronised over a network. With transits both ways, the prior is left wide.
_CLOCK_SD_S, _UNSYNCHRONISED_SD_S = 0.02, 5.0
_UNKNOWN_SD = 1e3  # in pipe lengths: stands for a position of which the fronts say nothing


@dataclass(frozen=True)
class Timing:
    """The calibrated slowness and clock offsets, with their covariance."""

    paths: Paths
    estimate: Floats  # the slowness, then each sensor's clock offset
    covariance: Floats
    scatter: float  # of the transits about the fit, as a share of their travel time
    transits: Sequence[Transit]

    @classmethod
    def of(cls, paths: Paths, transits: Sequence[Transit]) -> "Timing":
        """Return the calibration from these transits. With none, the drawn wave speeds stand."""
        sd = np.r_[_DRAWN_SPEED_SD, np.full(len(paths.model.sensors), _CLOCK_SD_S)]
        directions = {(transit.source, transit.target) for transit in transits}
        sd[[1 + a for a, b in directions if (b, a) in directions]] = _UNSYNCHRONISED_SD_S
        rows, scatter = np.zeros((len(transits), len(sd))), _UNEVEN_SPEED_SD
        for row, transit in zip(rows, transits, strict=True):
            row[[0, 1 + transit.source, 1 + transit.target]] = (
                paths.between_s(transit.source, transit.target),
                -1,
                1,
            )
        late_s = np.array([transit.travel_s for transit in transits]) - rows[:, 0]
        variance = np.array([transit.travel_sd_s**2 for transit in transits])
        for _ in range(2):  # the second pass uses the scatter that the first has measured
            weighted = rows.T / (variance + (scatter * rows[:, 0]) ** 2)
            covariance = np.linalg.inv(weighted @ rows + np.diag(sd**-2))
            estimate = covariance @ weighted @ late_s
            excess = ((late_s - rows @ estimate) ** 2 - variance) / rows[:, 0] ** 2
            scatter = float(np.sqrt(max(excess.sum() / max(len(rows), 1), _UNEVEN_SPEED_SD**2)))
        estimate[0] += 1
        return cls(paths, estimate, covariance, scatter, transits)

    @property
    def slowness(self) -> float:
        return float(self.estimate[0])

    def delay_s(self, source: int, target: int) -> tuple[float, float]:
        """Return the recorded delay of a front from one gauge to another, and its error."""
        row = np.zeros(len(self.estimate))
        row[[0, 1 + source, 1 + target]] = self.paths.between_s(source, target), -1, 1
        variance = row @ self.covariance @ row + (self.scatter * row[0]) ** 2
        return float(row @ self.estimate), float(np.sqrt(variance))

    def gain(self, gauge: int) -> float | None:
        """Return the height that a gauge shows, with reflection, over the height that arrives."""
        gains = [transit.gain for transit in self.transits if transit.target == gauge]
        return float(np.median(gains)) if gains else None

    def origin(self, fronts: Sequence[Front]) -> tuple[float, Place, list[PipeFit]]:
        """Return when and where the fronts most likely began, and their fit on every pipe."""
        network, gauges = self.paths.model.network, [front.gauge for front in fronts]
        offsets_s = self.estimate[[1 + gauge for gauge in gauges]]
        arrival_s = np.array([front.time_s - fronts[0].time_s for front in fronts]) - offsets_s
        pipes = np.setdiff1d(np.arange(network.pipe_count), network.devices).tolist()
        results = [self._fit_on_pipe(pipe, fronts, arrival_s) for pipe in pipes]
        _, place = min((misfit, place) for _, misfit, place in results)
        travel_s = self.slowness * np.array([self.paths.place_s(g, place) for g in gauges])
        onset_s = fronts[0].time_s + float(np.mean(arrival_s - travel_s))
        return onset_s, place, [fit for fit, _, _ in results]

    def _fit_on_pipe(
        self, pipe: int, fronts: Sequence[Front], arrival_s: Floats
    ) -> tuple[PipeFit, float, Place]:
        """Return the fit along one pipe, whose centre may lie beyond the pipe's ends.

        Also returns the chi-square at the best place within the pipe, and that place.
        """
        gauges, fraction = [front.gauge for front in fronts], 0.5
        clocks = np.eye(len(self.estimate))[[1 + gauge for gauge in gauges], 1:]
        variance = np.array([front.time_sd_s**2 for front in fronts])
        for _ in range(2):  # the covariance depends on the place, so the fit is repeated once
            place = Place(pipe, min(max(fraction, 0.0), 1.0))
            via_s = np.array([self.paths.via_ends_s(gauge, place) for gauge in gauges])
            slope_s = self.paths.pipe_s[pipe] * (1 - 2 * via_s.argmin(axis=1)) * self.slowness
            travel_s = via_s.min(axis=1)
            by_calibration = np.column_stack([travel_s, clocks])
            covariance = by_calibration @ self.covariance @ by_calibration.T
            covariance += np.diag(variance + 0.5 * (self.scatter * travel_s) ** 2)
            weight, residual_s = np.linalg.inv(covariance), arrival_s - self.slowness * travel_s
            # If every gauge is on one side, the times do not depend on the place along the pipe.
            is_blind = np.ptp(slope_s) == 0
            design = np.column_stack([np.ones(len(gauges)), slope_s])[:, : 1 if is_blind else 2]
            solution_covariance = np.linalg.inv(design.T @ weight @ design)
            solution = solution_covariance @ design.T @ weight @ residual_s
            fraction = 0.5 if is_blind else place.fraction + float(solution[1])
        residual_s -= design @ solution
        sd = _UNKNOWN_SD if is_blind else float(np.sqrt(solution_covariance[1, 1]))
        misfit = float(residual_s @ weight @ residual_s)
        length_m = float(self.paths.model.network.length_m[pipe])
        fit = PipeFit(pipe, fraction * length_m, sd * length_m, misfit)
        if is_blind:  # the end that is nearer to the gauges stands for the pipe
            fraction = float(slope_s[0] < 0)
        within = min(max(fraction, 0.0), 1.0)
        return fit, misfit + ((fraction - within) / sd) ** 2, Place(pipe, within)
