"""What the watch on the pressures carries from day to day. Times are Unix seconds."""

from dataclasses import dataclass

from leakflow.tasks.hydraulics.numerics import Floats

WHOLE_SITE = -1  # the section of its snapshot


@dataclass(frozen=True)
class Front:
    """A steep change at one gauge."""

    gauge: int
    time_s: float  # when it was half complete
    time_sd_s: float
    height_pa: float
    height_sd_pa: float
    level_pa: float  # just before it
    span_s: float  # of the trace, which is centred on it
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
    rate_kg_s: float  # that began to leave; negative if it stopped
    speed_m_s: float
    transits: int  # that calibrated the speed
    is_clear_of_sources: bool
    by_chance_per_year: float  # such a set of unrelated fronts, at most
    is_recurrent: bool  # unrelated fronts are too common for it to count by itself
    is_at_rest: bool = False  # then the fall in pressure must bear it out


@dataclass(frozen=True)
class Fall:
    """One opening of a leak, as a loss of trapped pressure shows it."""

    zone: int
    onset_s: float
    detected_s: float
    rate_kg_s: float
    lost_kg: float
    pa_per_s: float  # the fall that it adds
    pressure_pa: float  # at which it does
    end_s: float | None = None
    drift_pa_s: float = 0.0  # the trend as it opened
    seen_s: float = 0.0  # when it last showed
    is_lower_bound: bool = False
    began_unseen: bool = False  # it was running as the line was shut in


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
    """Some time in which a zone was shut in: its mean pressure, and the same without any leak."""

    zone: int
    name: str | None
    time_s: Floats
    pressure_pa: Floats
    expected_pa: Floats


@dataclass(frozen=True)
class Drift:
    """What leak-free spells have taught about one zone's trapped pressure."""

    zone: int
    deviance: Floats  # by roughness of the trend
    slopes_pa_s: tuple[float, ...] = ()  # at the start of the latest spells
    learnt_to_s: float = 0.0


@dataclass(frozen=True)
class PressureMemory:
    """All of it."""

    falls: tuple[Fall, ...] = ()
    drifts: tuple[Drift, ...] = ()
    resume_s: tuple[float, ...] = ()  # by zone: where its running spell is taken up; or NaN
    spells: tuple[
        ShutInPeriod, ...
    ] = ()  # to draw: each zone's latest, and its latest with an onset
    transits: tuple[Transit, ...] = ()
    strays: tuple[Front, ...] = ()  # falling fronts that no other gauge saw
    pending: tuple[Front, ...] = ()  # the latest, whose wave may still be on its way
    sorted_to_s: float = 0.0
    scanned_s: float = 0.0
    waves: tuple[Wave, ...] = ()
    findings: tuple[Finding, ...] = ()  # made anew from the falls and waves, for `locate`
