"""Sensors with the errors of real ones.

    reading = true value * gain + zero + drift + noise

The gain and the zero are drawn once for each sensor, and the drift is a Gauss-Markov process. The
scenario's faults, spikes, missing readings and outages are applied after that.
"""

from collections.abc import Mapping

import numpy as np
from scipy.signal import lfilter

from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Sensor
from leakflow.schemas.units import HOUR_S
from leakflow.tasks.hydraulics.numerics import Bools, Floats, for_kernel
from leakflow.tasks.simulation.loggers import compress

_SPIKE_SIZE = (0.3, 0.7)  # the range of a spike's size, as a share of the reading
_PROBE_NOISE = 0.2  # the noise of a thermometer or density meter, as a share of its gain error


class Instruments:
    """Turns true values into readings, one stretch of time after another."""

    def __init__(
        self,
        sensors: Mapping[str, Sensor],
        scenario: Scenario,
        nominal: Floats,
        rng: np.random.Generator,
    ) -> None:
        errors, count = scenario.errors, len(sensors)
        is_meter = np.array([sensor.is_meter for sensor in sensors.values()])
        self._names = list(sensors)
        self._scenario, self._rng = scenario, rng
        self._nominal = np.abs(nominal)
        gain_sd = np.where(is_meter, errors.meter_gain, errors.pressure_gain)
        self._gain = 1 + gain_sd * rng.normal(size=count)
        self._zero = errors.zero * self._nominal * rng.normal(size=count)
        self._noise_sd = (
            np.where(is_meter, errors.meter_noise, errors.pressure_noise) * self._nominal
        )
        self._drift_sd = (
            np.where(is_meter, errors.meter_drift, errors.pressure_drift) * self._nominal
        )
        is_probe = np.array([s.quantity in ("temperature", "density") for s in sensors.values()])
        self._gain[is_probe] = 1 + errors.probe * rng.normal(size=is_probe.sum())
        self._zero[is_probe] = self._drift_sd[is_probe] = 0.0
        self._noise_sd[is_probe] = _PROBE_NOISE * errors.probe * self._nominal[is_probe]
        self._drift = rng.normal(size=count)
        self._held: dict[int, float] = {}
        outages = rng.poisson(errors.outages_per_day * scenario.duration_h / 24)
        self._outages_h = rng.uniform(0, scenario.duration_h, outages)

    def read(self, time_s: Floats, true: Floats) -> tuple[Floats, Bools]:
        """Return the readings [time, sensor], and which rows the historian kept."""
        errors, rng, time_h = self._scenario.errors, self._rng, time_s / HOUR_S
        decay = np.exp(-self._scenario.interval_s / (errors.drift_time_h * HOUR_S))
        kicks = np.sqrt(1 - decay**2) * rng.normal(size=true.shape)
        drift, _ = lfilter([1.0], [1.0, -decay], kicks, axis=0, zi=decay * self._drift[None])
        self._drift = drift[-1]
        readings = true * self._gain + self._zero + self._drift_sd * drift
        readings += self._noise_sd * rng.normal(size=true.shape)
        self._apply_faults(time_h, readings)
        chance = rng.random(true.shape)
        spiked = chance < errors.spikes
        count = int(spiked.sum())
        readings[spiked] *= 1 + rng.choice([-1, 1], count) * rng.uniform(*_SPIKE_SIZE, count)
        readings[chance > 1 - errors.missing] = np.nan
        kept = np.ones(len(time_h), bool)
        for start_h in self._outages_h[
            (self._outages_h > time_h[0] - errors.outage_h) & (self._outages_h <= time_h[-1])
        ]:
            kept &= (time_h < start_h) | (time_h >= start_h + errors.outage_h)
        return readings, kept

    def _apply_faults(self, time_h: Floats, readings: Floats) -> None:
        """Apply the faults in the scenario's order. `LoggerClocks` has applied wrong clocks."""
        for number, fault in enumerate(self._scenario.faults):
            rows = (time_h >= fault.start_h) & (time_h < (fault.end_h or np.inf))
            sensor = self._names.index(fault.sensor)
            limit = fault.size * self._nominal[sensor]
            if not rows.any():
                continue
            match fault.kind:
                case "gain":
                    readings[rows, sensor] *= 1 + fault.size
                case "offset":
                    readings[rows, sensor] += limit
                case "frozen":
                    readings[rows, sensor] = self._held.setdefault(
                        number, readings[rows, sensor][0]
                    )
                case "zero":
                    readings[rows, sensor] = 0.0
                case "missing":
                    readings[rows, sensor] = np.nan
                case "interpolated":
                    first, last = readings[rows, sensor][[0, -1]]
                    readings[rows, sensor] = np.linspace(first, last, int(rows.sum()))
                case "range":
                    readings[rows, sensor] = readings[rows, sensor].clip(-limit, limit)
                case "cut_off":
                    readings[rows & (np.abs(readings[:, sensor]) < limit), sensor] = 0.0
                case "reversed":
                    readings[rows, sensor] *= -1
                case "wrapped":  # an unsigned register counts down from its top
                    readings[rows, sensor] %= limit
                case "compressed":
                    readings[rows, sensor] = compress(for_kernel(readings[rows, sensor]), limit)
