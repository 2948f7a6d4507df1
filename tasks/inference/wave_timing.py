"""Calibrate the wave speed and the gauges' clocks, and solve for where fronts came from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.pressure_state import Front, PipeFit, Transit
from leakflow.tasks.model.wave_paths import Paths

_DRAWN_SPEED_SD = 0.1
_UNEVEN_SPEED_SD = 0.002  # along the pipes, and from one day to the next
_CLOCK_SD_S = 0.02
_UNSYNCHRONISED_SD_S = 5.0  # allowed where waves both ways can tell a clock from the speed
_ANYWHERE = 1e3  # pipe lengths


@dataclass(frozen=True)
class Timing:
    """A front reaches a gauge after `slowness` times the drawn travel, by that gauge's clock."""

    paths: Paths
    estimate: Floats  # the slowness, then each sensor's clock offset
    covariance: Floats
    scatter: float  # of the transits, as a share of their travel
    transits: Sequence[Transit]

    @classmethod
    def of(cls, paths: Paths, transits: Sequence[Transit]) -> "Timing":
        """Return the calibration by these operations; the drawings', if there are none."""
        sd = np.r_[_DRAWN_SPEED_SD, np.full(len(paths.model.sensors), _CLOCK_SD_S)]
        ways = {(transit.source, transit.target) for transit in transits}
        sd[[1 + a for a, b in ways if (b, a) in ways]] = _UNSYNCHRONISED_SD_S
        rows, scatter = np.zeros((len(transits), len(sd))), _UNEVEN_SPEED_SD
        for row, one in zip(rows, transits, strict=True):
            row[[0, 1 + one.source, 1 + one.target]] = (
                paths.between_s(one.source, one.target),
                -1,
                1,
            )
        late_s = np.array([one.travel_s for one in transits]) - rows[:, 0]
        variance = np.array([one.travel_sd_s**2 for one in transits])
        for _ in range(2):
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
        """Return how much later one gauge records what passed another, and the error of that."""
        row = np.zeros(len(self.estimate))
        row[[0, 1 + source, 1 + target]] = self.paths.between_s(source, target), -1, 1
        variance = row @ self.covariance @ row + (self.scatter * row[0]) ** 2
        return float(row @ self.estimate), float(np.sqrt(variance))

    def gain(self, gauge: int) -> float | None:
        """Return how much of an arriving front the gauge shows, with its reflection."""
        gains = [transit.gain for transit in self.transits if transit.target == gauge]
        return float(np.median(gains)) if gains else None

    def origin(self, fronts: Sequence[Front]) -> tuple[float, Place, list[PipeFit]]:
        """Return when and where the fronts most likely began, and their fit on every pipe."""
        network, gauges = self.paths.model.network, [front.gauge for front in fronts]
        clocks = np.eye(len(self.estimate))[[1 + gauge for gauge in gauges]]
        arrival_s = np.array([f.time_s - fronts[0].time_s for f in fronts]) - clocks @ self.estimate
        variance = np.array([front.time_sd_s**2 for front in fronts])
        fits, origins = [], []
        for pipe in np.setdiff1d(np.arange(network.pipe_count), network.devices).tolist():
            length_m, fraction = float(network.length_m[pipe]), 0.5
            for _ in range(2):  # the errors depend on the place
                place = Place(pipe, min(max(fraction, 0.0), 1.0))
                via_s = np.array([self.paths.via_ends_s(gauge, place) for gauge in gauges])
                slope_s = self.paths.pipe_s[pipe] * (1 - 2 * via_s.argmin(axis=1)) * self.slowness
                travel_s = via_s.min(axis=1)
                errors = np.column_stack([travel_s, clocks[:, 1:]])
                covariance = errors @ self.covariance @ errors.T
                covariance += np.diag(variance + 0.5 * (self.scatter * travel_s) ** 2)
                design = np.column_stack([np.ones(len(gauges)), slope_s])
                weight, left_s = np.linalg.inv(covariance), arrival_s - self.slowness * travel_s
                # With every gauge on one side, the fronts say nothing of the place on the pipe.
                is_blind = np.ptp(slope_s) == 0
                design = design[:, : 2 - int(is_blind)]
                spread = np.linalg.inv(design.T @ weight @ design)
                solution = spread @ design.T @ weight @ left_s
                fraction = 0.5 if is_blind else place.fraction + float(solution[1])
            left_s -= design @ solution
            sd = _ANYWHERE if is_blind else float(np.sqrt(spread[1, 1]))
            misfit = float(left_s @ weight @ left_s)
            fits.append(PipeFit(pipe, fraction * length_m, sd * length_m, misfit))
            if is_blind:  # where it joins the way between the gauges
                fraction = float(slope_s[0] < 0)
            on_pipe = min(max(fraction, 0.0), 1.0)
            origins.append((misfit + ((fraction - on_pipe) / sd) ** 2, Place(pipe, on_pipe)))
        place = min(origins)[1]
        travel_s = self.slowness * np.array([self.paths.place_s(g, place) for g in gauges])
        return fronts[0].time_s + float(np.mean(arrival_s - travel_s)), place, fits
