"""The unknowns of the leak-free model, in named groups with their priors."""

from dataclasses import dataclass, replace

import numpy as np

from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.boundary.flow import CERTAIN_SD, SensorPriors
from leakflow.tasks.model.noise import AGEING_SHARE, Profile
from leakflow.tasks.model.pipeline import PipelineModel

# Pipes of one site age alike, so most of the drawings' error is common to them all.
_COMMON_FRICTION_SD = 0.15
_COMMON_ROUGHNESS_SD = 1.0
_PIPE_ROUGHNESS_SD_PER_FRICTION_SD = 7.5  # turbulent friction grows as roughness^0.15 or so
_FOULING_SD = 0.1  # in a year
_SEASON_SD = 0.012  # water's friction changes by about 0.2% a kelvin
_FRICTION_WEATHER = 0.007  # beside those two: 0.05% in a day, and more as the root of the time
_WILDEST_LN = 20.0
_MOST_PIPES_WITH_FORECAST = 30
_YEAR_S = 365.25 * 86_400
_DROOP_SD = 0.05  # of the fall of a pump's curve
_ZERO_PER_ACCURACY = 0.5
_ELEVATION_SD_PER_LOSS = 0.001
_STATED_HEAD_SD_PER_LOSS = 0.01
_LIKELY_AGEING = 0.2 * AGEING_SHARE  # alarms allow for a bad instrument, positions for a usual one


@dataclass(frozen=True)
class Parameters:
    """Each field is by parameter. All values are zero for a site that matches its drawings."""

    group: tuple[str, ...]
    value: Floats
    prior_sd: Floats
    wander_sd: Floats  # how far it may move in a year or so

    def __getitem__(self, group: str) -> Floats:
        return self.value[self.columns(group)]

    def columns(self, group: str) -> slice:
        """Return where a group stands among the parameters."""
        first = self.group.index(group)
        return slice(first, first + self.group.count(group))

    def at(self, vector: Floats) -> "Parameters":
        """Return the same parameters with the values that lead a vector."""
        return replace(self, value=vector[: len(self.value)])

    @property
    def droop(self) -> float:
        """How much steeper the pumps' curves are than the site file's."""
        return 1 + self["pump_droop"].item()

    def network(self, drawn: Network) -> Network:
        """Return the network with this friction."""
        rough, scale = (
            np.exp((self[group] + self[f"pipe_{group}"]).clip(-_WILDEST_LN, _WILDEST_LN))
            for group in ("roughness", "friction")
        )
        return replace(
            drawn,
            friction_scale=drawn.friction_scale * scale,
            device_curves=drawn.device_curves * [1, self.droop, self.droop],
            roughness_m=np.minimum(drawn.roughness_m * rough, 0.2 * drawn.diameter_m),
        )

    def correct(self, readings: Floats) -> Floats:
        """Return the true values behind readings [..., sensor]."""
        return readings * (1 + self["gain"]) + self["zero"]


def friction_trends(age_s: Floats) -> Floats:
    """Return [time, k]: what each of `friction_trend` adds to ln friction at these ages."""
    years = age_s / _YEAR_S
    return np.column_stack([years, np.sin(2 * np.pi * years), 1 - np.cos(2 * np.pi * years)])


def prior_parameters(model: PipelineModel, profile: Profile) -> Parameters:
    """Return the parameters before any data."""
    by_pipe = np.array([pipe.friction_uncertainty for pipe in model.site.pipes.values()]) / 2**0.5
    by_pipe = np.pad(by_pipe, (0, len(model.device_losses)), constant_values=CERTAIN_SD)
    if not model.boundary.is_fully_measured and len(by_pipe) > _MOST_PIPES_WITH_FORECAST:
        by_pipe = np.full(1, CERTAIN_SD)  # the forecast's errors drown those of single pipes
    gain = model.sensors.accuracy.copy()
    gain[model.gauges] *= model.fluid.pressure_exponent
    zero = _ZERO_PER_ACCURACY * gain * profile.level
    zero[model.gauges] = np.hypot(zero[model.gauges], _ELEVATION_SD_PER_LOSS * profile.head_loss_pa)
    zero[model.stated_heads] = _STATED_HEAD_SD_PER_LOSS * profile.head_loss_pa
    zero[model.device_losses] = _DROOP_SD * profile.level[model.device_losses]
    ageing = _LIKELY_AGEING * profile.level
    model.boundary.adjust_priors(SensorPriors(gain, zero, ageing), profile)
    # Each group's prior, and its wander. Friction and roughness are logarithms of a multiple.
    groups: dict[str, tuple[Floats | float, Floats | float]] = {
        "friction": (_COMMON_FRICTION_SD, _FRICTION_WEATHER),
        "friction_trend": (np.array([_FOULING_SD, _SEASON_SD, _SEASON_SD]), 0.0),
        "roughness": (_COMMON_ROUGHNESS_SD, 0.0),
        "packing": (model.fluid.priors.packing_sd, 0.0),
        "pump_droop": (_DROOP_SD, 0.0),
        "pipe_friction": (by_pipe, 0.0),
        "pipe_roughness": (_PIPE_ROUGHNESS_SD_PER_FRICTION_SD * by_pipe, 0.0),
        "gain": (gain, 0.0),  # true = reading * (1 + gain) + zero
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
