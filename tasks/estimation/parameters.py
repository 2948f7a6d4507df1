"""The unknowns of the leak-free model, their priors and their meaning."""

from dataclasses import dataclass, replace

import numpy as np

from leakflow.tasks.estimation.noise import Profile
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats

# Pipes of one site age alike, so most of the drawings' error is common to them all.
_COMMON_FRICTION_SD = 0.15
_COMMON_ROUGHNESS_SD = 1.0
_PIPE_ROUGHNESS_SD_PER_FRICTION_SD = 7.5  # turbulent friction grows as roughness^0.15 or so
_DROOP_SD = 0.05  # of the fall of a pump's curve
_ZERO_PER_ACCURACY = 0.5
_ELEVATION_SD_PER_LOSS = 0.001
_FIXED_HEAD_SD_PER_LOSS = 0.01


@dataclass(frozen=True)
class Parameters:
    """Views into one vector. All are zero for a site that matches its drawings."""

    common: Floats  # ln friction, ln roughness, and the shares by which packing and droop are off
    friction: Floats  # ln, by pipe
    roughness: Floats  # ln, by pipe
    gain: Floats  # by sensor: true = reading * (1 + gain) + zero
    zero: Floats

    @classmethod
    def of(cls, vector: Floats, model: PipelineModel) -> "Parameters":
        """Split the leading part of the last axis."""
        pipes, sensors = model.network.pipe_count, len(model.sensor_names)
        edges = np.cumsum([4, pipes, pipes, sensors, sensors])
        return cls(*np.split(vector, edges, axis=-1)[:-1])

    @property
    def droop(self) -> float:
        """How much steeper the pumps' curves are than the site file's."""
        return 1 + float(self.common[3])

    def network(self, drawn: Network) -> Network:
        """Return the network with this friction."""
        roughness_m = drawn.roughness_m * np.exp(self.common[1] + self.roughness)
        return replace(
            drawn,
            friction_scale=np.exp(self.common[0] + self.friction),
            roughness_m=np.minimum(roughness_m, 0.2 * drawn.diameter_m),
        )

    def correct(self, readings: Floats) -> Floats:
        """Return the true values behind readings [..., sensor]."""
        return readings * (1 + self.gain) + self.zero


def prior_sd(model: PipelineModel, profile: Profile) -> Floats:
    """Return each parameter's standard deviation before any data."""
    by_pipe = np.array([pipe.friction_uncertainty for pipe in model.site.pipes.values()]) / 2**0.5
    zero = _ZERO_PER_ACCURACY * model.accuracy * profile.level
    zero[model.heads] = np.hypot(zero[model.heads], _ELEVATION_SD_PER_LOSS * profile.head_loss_pa)
    zero[model.gauges.stop :] = _FIXED_HEAD_SD_PER_LOSS * profile.head_loss_pa
    common = [_COMMON_FRICTION_SD, _COMMON_ROUGHNESS_SD, model.packing_doubt, _DROOP_SD]
    roughness = _PIPE_ROUGHNESS_SD_PER_FRICTION_SD * by_pipe
    return np.concatenate([common, by_pipe, roughness, model.accuracy, zero])
