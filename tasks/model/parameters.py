"""The unknowns of the leak-free model, in named groups with their priors.

    true value     = reading * (1 + gain) + zero
    head loss      = drawn loss * exp(friction + pipe_friction + trend), at the roughness below
    roughness      = drawn roughness * exp(roughness + pipe_roughness)
    true packing   = computed packing + packing * (the computed packing without its noise)
    a pump's droop = the fall of its curve * (1 + pump_droop)

Every prior is normal, with a mean of zero.
"""

from dataclasses import dataclass, replace

import numpy as np

from leakflow.schemas.units import YEAR_S
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.boundary.flow import CERTAIN_SD, SensorPriors
from leakflow.tasks.model.noise import AGEING_SHARE, Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.timeline import NEW_SENSOR_SD

# The priors are engineering judgement, for the reasons given.
# The pipes of one site age alike, so most of the drawings' error is common to them all. Head loss
# goes as the fifth power of the bore, so 15% is an error of 3% in the bore. Tables of roughness
# span a factor of several for one material, so the prior is a factor of e.
_COMMON_FRICTION_SD = 0.15
_COMMON_ROUGHNESS_SD = 1.0
_PIPE_ROUGHNESS_SD_PER_FRICTION_SD = 7.5  # turbulent friction grows about as roughness^(1 / 7.5)
_FOULING_SD = 0.1  # the trend of ln friction in a year
# Pipes foul at different rates. As `AGEING`, one pipe strays from the others by this much.
UNEVEN_FOULING = _FOULING_SD / 2
_SEASON_SD = 0.012  # water's friction changes by about 0.2% a kelvin, and a season by about 6 K
_FRICTION_WEATHER = 0.007  # as `AGEING`, this is 0.05% in a day, or a quarter of a kelvin
_DROOP_SD = 0.05  # of the fall of a pump's curve, which wear changes
ZERO_PER_ACCURACY = 0.5  # a zero error is half of `accuracy`, times the usual reading
# A gauge's height is surveyed, but a reservoir's stated head is only a typical level. Both errors
# are shares of the site's head loss, so that they suit a test rig as well as a main.
_ELEVATION_SD_PER_LOSS = 0.001
_STATED_HEAD_SD_PER_LOSS = 0.01
# Alarms allow for an instrument that ages badly. Positions assume an ordinary instrument.
_LIKELY_AGEING = 0.2 * AGEING_SHARE
# With more pipes than this, and with flows that are only forecast, the forecast's error hides the
# differences between pipes. All pipes then share one friction.
_MOST_PIPES_WITH_FORECAST = 30

# No calibrated roughness exceeds this share of the bore. The Moody chart itself ends at 0.05.
ROUGHEST_SHARE = 0.2
_WILDEST_LN = 20.0  # only keeps the exponentials finite


@dataclass(frozen=True)
class Parameters:
    """Each field is by parameter. All values are zero for a site that matches its drawings."""

    group: tuple[str, ...]
    value: Floats
    prior_sd: Floats
    wander_sd: Floats  # how far the parameter may move in about a year

    def __getitem__(self, group: str) -> Floats:
        return self.value[self.columns(group)]

    def columns(self, group: str) -> slice:
        """Return the positions of a group among the parameters."""
        first = self.group.index(group)
        return slice(first, first + self.group.count(group))

    def at(self, vector: Floats) -> "Parameters":
        """Return the same parameters, with their values taken from the start of a vector."""
        return replace(self, value=vector[: len(self.value)])

    @property
    def droop(self) -> float:
        """The factor by which the pumps' curves are steeper than the site file's."""
        return 1 + self["pump_droop"].item()

    def network(self, drawn: Network) -> Network:
        """Return the drawn network with these parameters' friction, roughness and pump curves."""
        rough, scale = (
            np.exp((self[group] + self[f"pipe_{group}"]).clip(-_WILDEST_LN, _WILDEST_LN))
            for group in ("roughness", "friction")
        )
        return replace(
            drawn,
            friction_scale=drawn.friction_scale * scale,
            device_curves=drawn.device_curves * [1, self.droop, self.droop],
            roughness_m=np.minimum(drawn.roughness_m * rough, ROUGHEST_SHARE * drawn.diameter_m),
        )

    def correct(self, readings: Floats) -> Floats:
        """Return the true values behind readings [..., sensor]."""
        return readings * (1 + self["gain"]) + self["zero"]


def friction_trends(age_s: Floats) -> Floats:
    """Return [time, 3]: the terms of the trend of ln friction, at these times from the baseline.

    The first term is steady fouling. The other two are a yearly cycle.
    """
    years = age_s / YEAR_S
    return np.column_stack([years, np.sin(2 * np.pi * years), 1 - np.cos(2 * np.pi * years)])


def prior_parameters(model: PipelineModel, profile: Profile) -> Parameters:
    """Return the parameters before any data."""
    by_pipe = np.array([pipe.friction_uncertainty for pipe in model.site.pipes.values()]) / 2**0.5
    by_pipe = np.pad(by_pipe, (0, len(model.device_losses)), constant_values=CERTAIN_SD)
    if not model.boundary.is_fully_measured and len(by_pipe) > _MOST_PIPES_WITH_FORECAST:
        by_pipe = np.full(1, CERTAIN_SD)
    gain = model.sensors.accuracy.copy()
    gain[model.gauges] *= model.fluid.pressure_exponent
    zero = ZERO_PER_ACCURACY * gain * profile.level
    zero[model.gauges] = np.hypot(zero[model.gauges], _ELEVATION_SD_PER_LOSS * profile.head_loss_pa)
    zero[model.stated_heads] = _STATED_HEAD_SD_PER_LOSS * profile.head_loss_pa
    zero[model.device_losses] = _DROOP_SD * profile.level[model.device_losses]
    ageing = _LIKELY_AGEING * profile.level
    model.boundary.adjust_priors(SensorPriors(gain, zero, ageing), profile)
    for sensor in profile.new_sensors:
        if sensor in model.gauges:
            zero[sensor] = NEW_SENSOR_SD * max(profile.level[sensor], profile.head_loss_pa)
        else:
            gain[sensor] = max(gain[sensor], NEW_SENSOR_SD)
    # Each group has a prior and a wander. Friction and roughness are logarithms of a multiple.
    groups: dict[str, tuple[Floats | float, Floats | float]] = {
        "friction": (_COMMON_FRICTION_SD, _FRICTION_WEATHER),
        "friction_trend": (np.array([_FOULING_SD, _SEASON_SD, _SEASON_SD]), 0.0),
        "roughness": (_COMMON_ROUGHNESS_SD, 0.0),
        "packing": (model.fluid.priors.packing_sd, 0.0),
        "pump_droop": (_DROOP_SD, 0.0),
        "pipe_friction": (by_pipe, 0.0),
        "pipe_roughness": (_PIPE_ROUGHNESS_SD_PER_FRICTION_SD * by_pipe, 0.0),
        "gain": (gain, 0.0),
        "zero": (zero, ageing),
    }
    return parameters_of(groups)


def parameters_of(groups: dict[str, tuple[Floats | float, Floats | float]]) -> Parameters:
    """Return parameters at zero, given each group's prior and wander."""
    names = tuple(name for name, (sd, _) in groups.items() for _ in range(np.size(sd)))
    prior_sd, wander_sd = np.hstack(
        [np.broadcast_arrays(*map(np.atleast_1d, g)) for g in groups.values()]
    )
    return Parameters(names, np.zeros(len(names)), prior_sd, wander_sd)
