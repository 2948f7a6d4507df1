"""What a small leak at each place would add to the trace.

The surge raises the pressure head at a place from h0 to h(t), so a unit orifice there draws

    q(t) = sqrt(h(t)) - sqrt(h0)

more. That flow reaches each sensor as a wave, through the network's impedance (Kim 2020).
"""

from dataclasses import dataclass, replace

import numpy as np

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.transient.fitting import without
from leakflow.tasks.transient.model import BLUR_STEPS, ValveTestModel
from leakflow.tasks.transient.paths import echo_times_s


@dataclass(frozen=True)
class Signatures:
    """Places that are closer together than the trace resolves, and the signal of a leak at each."""

    pipe: Ints
    fraction: Floats
    echo_s: Floats  # after the closure begins
    root_pressure: Floats  # flow per unit orifice, before the closure
    columns: Floats  # [smoothed sample and sensor, place], per unit orifice
    removed: Floats  # the nuisance that the columns are free of

    def __getitem__(self, places: Ints) -> "Signatures":
        return Signatures(
            self.pipe[places],
            self.fraction[places],
            self.echo_s[places],
            self.root_pressure[places],
            self.columns[:, places],
            self.removed,
        )

    def place(self, index: int) -> Place:
        """Return one of the places."""
        return Place(int(self.pipe[index]), float(self.fraction[index]))

    def at(self, place: Place) -> Floats:
        """Return the signal of any place, by interpolation."""
        own = np.flatnonzero(self.pipe == place.pipe)
        index = np.interp(place.fraction, self.fraction[own], np.arange(len(own)))
        low, high, share = own[int(index)], own[min(int(index) + 1, len(own) - 1)], index % 1
        signal: Floats = (1 - share) * self.columns[:, low] + share * self.columns[:, high]
        return signal

    def without(self, basis: Floats) -> "Signatures":
        """Return the signals less what orthonormal nuisance columns could explain."""
        return replace(self, columns=without(basis, self.columns), removed=basis)


def leak_signatures(model: ValveTestModel) -> Signatures:
    """Return the signals: the surge drives an orifice, whose flow returns as a wave."""
    network, laplace, waves = model.network, model.laplace, model.waves()
    impedance = waves.impedance(model.fixed_node)
    at_nodes = impedance[:, :, model.valve_node] * laplace.forward(model.surge())[:, None]
    pressure_m = model.steady().head_m[0] - network.elevation_m
    parts = []
    for pipe in range(network.pipe_count):
        spacing_m = 0.5 * BLUR_STEPS * model.step_s * network.wave_speed_m_s[pipe]
        count = int(np.ceil(network.length_m[pipe] / spacing_m))
        fractions = (np.arange(count) + 0.5) / count
        ends_m = pressure_m[[network.start[pipe], network.end[pipe]]]
        before_m = np.interp(fractions, [0, 1], ends_m)
        during_m = before_m + laplace.inverse(waves.along(pipe, fractions, at_nodes))
        root = np.sqrt(np.maximum(before_m, 0))
        drawn = laplace.forward(np.sqrt(np.maximum(during_m, 0)) - root)
        heard = [
            laplace.inverse(-drawn * waves.along(pipe, fractions, impedance[:, sensor]))
            for sensor in model.sensor_node
        ]
        columns = np.stack(heard, axis=1).reshape(-1, count)
        parts.append((np.full(count, pipe), fractions, root, columns))
    pipes, fractions, root, columns = (
        np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)
    )
    echo_s = echo_times_s(model, pipes, fractions)
    return Signatures(pipes, fractions, echo_s, root, columns, removed=columns[:, :0])
