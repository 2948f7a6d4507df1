"""What the shut-in and wave methods carry from day to day. Times are Unix seconds."""

from dataclasses import dataclass

from leakflow.tasks.hydraulics.numerics import Floats

WHOLE_SITE = -1  # the section number of these methods' checkpoint


@dataclass(frozen=True)
class Front:
    """A steep change at one gauge."""

    gauge: int
    time_s: float  # when the change was half complete
    time_sd_s: float
    height_pa: float
    height_sd_pa: float
    level_pa: float  # just before the change
    span_s: float  # of the trace, which is centred on `time_s`
    trace_pa: tuple[float, ...] = ()


@dataclass(frozen=True)
class Transit:
    """An operation's front on its way from one gauge to another."""

    source: int
    target: int
    travel_s: float
    travel_sd_s: float
    gain: float  # the height that arrived, over what friction and junctions leave


@dataclass(frozen=True)
class PipeFit:
    """A leak at x on one model pipe has a chi-square of misfit + ((x - centre) / sd)^2."""

    pipe: int
    centre_m: float
    sd_m: float
    misfit: float


@dataclass(frozen=True)
class Wave:
    """Fronts that spread from one place between the gauges."""

    onset_s: float
    fronts: tuple[Front, ...]
    fits: tuple[PipeFit, ...]
    rate_kg_s: float  # the flow that began to leave; negative if a flow stopped
    speed_m_s: float
    transits: int  # how many transits calibrated the speed
    is_clear_of_sources: bool  # whether it began too far from any pump or valve to be an operation
    by_chance_per_year: float  # how often, at most, unrelated fronts would look like this wave
    is_recurrent: bool  # whether unrelated fronts are too common for this wave to raise an alarm
    is_at_rest: bool = False  # if the line was shut in, only a fall in pressure raises the alarm


@dataclass(frozen=True)
class Fall:
    """One opening of a leak, as a loss of trapped pressure shows it."""

    zone: int
    onset_s: float
    detected_s: float
    rate_kg_s: float
    lost_kg: float
    pa_per_s: float  # how much faster the pressure falls because of the leak
    pressure_pa: float  # the pressure at which `pa_per_s` was measured
    end_s: float | None = None
    drift_pa_s: float = 0.0  # the slope of the trend at the onset
    seen_s: float = 0.0  # when the leak last showed
    is_lower_bound: bool = False  # whether the opening was too brief for its rate to be measured
    began_unseen: bool = False  # whether the leak was already running as the line was shut in


@dataclass(frozen=True)
class Finding:
    """One opening that the pressures show, by either a fall or a wave."""

    onset_s: float
    onset_sd_s: float
    detected_s: float
    end_s: float | None
    rate_kg_s: float
    lost_kg: float
    pipes: tuple[str, ...]  # on which it can lie
    fall: Fall | None = None
    wave: Wave | None = None
    zones: tuple[str, ...] = ()  # that lost pressure, if the site has several
    leak_id: str = ""

    @classmethod
    def of_wave(cls, wave: Wave, pipes: tuple[str, ...]) -> "Finding":
        """Return a wave as a loss that ends as soon as its last front has passed."""
        detected_s = max(front.time_s + front.span_s / 2 for front in wave.fronts)
        sd_s = max(front.time_sd_s for front in wave.fronts)
        return cls(
            wave.onset_s, sd_s, detected_s, detected_s, wave.rate_kg_s, 0.0, pipes, wave=wave
        )


@dataclass(frozen=True)
class ShutInPeriod:
    """One window of a shut-in zone: its mean pressure, and that pressure without any leak."""

    zone: int
    name: str | None
    time_s: Floats
    pressure_pa: Floats
    expected_pa: Floats


@dataclass(frozen=True)
class Drift:
    """What earlier shut-in periods have shown of one zone's trapped pressure."""

    zone: int
    deviance: Floats  # by roughness of the trend
    slopes_pa_s: tuple[float, ...] = ()  # at the start of the latest leak-free periods
    learnt_to_s: float = 0.0  # a window that starts before this time is not a period's first
    is_on_tank: bool = False  # whether the latest stop seems to have left the zone open to a tank


@dataclass(frozen=True)
class PressureMemory:
    """Everything that the two methods remember."""

    falls: tuple[Fall, ...] = ()
    drifts: tuple[Drift, ...] = ()
    resume_s: tuple[float, ...] = ()  # by zone: where the next window starts; NaN if it flows
    # For the report: each zone's latest window, and its latest window that shows an onset.
    spells: tuple[ShutInPeriod, ...] = ()
    transits: tuple[Transit, ...] = ()
    strays: tuple[Front, ...] = ()  # falling fronts that no other gauge saw
    pending: tuple[Front, ...] = ()  # recent fronts, whose wave or echoes may still be on the way
    sorted_to_s: float = 0.0  # the fronts up to this time have been sorted
    scanned_s: float = 0.0  # how long the gauges have been scanned for fronts
    waves: tuple[Wave, ...] = ()
    findings: tuple[Finding, ...] = ()  # made anew from the falls and waves, for `locate`
