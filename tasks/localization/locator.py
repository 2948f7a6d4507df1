"""A locator, what it is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from leakflow.schemas.notes import Note, Value, note
from leakflow.schemas.stages import Classifier
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.tree import hang_from
from leakflow.tasks.inference.fitting import FitError
from leakflow.tasks.inference.posterior import Likelihood
from leakflow.tasks.inference.pressure_state import Finding
from leakflow.tasks.inference.voting import Estimator
from leakflow.tasks.localization.fitted_leak import FittedLeak
from leakflow.tasks.localization.imbalance import Imbalance
from leakflow.tasks.model.pipeline import PipelineModel

TRACK_POINTS = 200  # the points of a method's track that are kept for plotting


@dataclass(frozen=True)
class MethodEstimate:
    """One method's answer for one observation."""

    place: Place | None = None
    rate_kg_s: float | None = None
    notes: tuple[Note, ...] = ()
    details: dict[str, tuple[float, ...]] = field(default_factory=dict)  # series kept for plotting
    pipe: str | None = None  # from a method that names the drawn pipe but no place on it
    why_unplaced: tuple[Note, ...] = ()
    likelihood: Likelihood | None = None  # a method that gives one need not give `place`
    lost_kg: float | None = None  # given by a method whose rate replaces the detector's
    fitted: FittedLeak | None = None  # for the methods that follow
    position_m: float | None = None  # on `pipe`


def abstain(code: str, **values: Value) -> MethodEstimate:
    """Return an estimate without a place, for the reason that the note gives."""
    return MethodEstimate(why_unplaced=(note(code, **values),))


@dataclass(frozen=True)
class Sighting:
    """One detector's evidence of one leak: either an imbalance, or a finding of the pressures."""

    model: PipelineModel
    imbalance: Imbalance | None = None
    finding: Finding | None = None
    classifier: Classifier | None = None
    pipe_order: tuple[str, ...] = ()  # the site file's pipes
    earlier: tuple[MethodEstimate, ...] = ()  # from the methods that have already run
    estimator: Estimator | None = None  # it votes in place of the nearest neighbours

    @property
    def fitted(self) -> FittedLeak | None:
        """The leak in the joint fit, once `fit` has run and if it succeeded."""
        return next((one.fitted for one in self.earlier if one.fitted), None)


@dataclass(frozen=True)
class Locator:
    """A method of placing a leak. To add one, list it in `methods.py`."""

    method: str
    fluids: tuple[str, ...]  # the kinds that it is for
    why_not: Callable[[PipelineModel], Note | None]  # why the site's sensors do not allow it
    locate: Callable[[Sighting], MethodEstimate | None]  # None if the evidence is not of its kind
    is_second_opinion: bool = False  # it is published beside the position, and does not set it


def second_opinion(
    method: str,
    fluid: str,
    why_not: Callable[[PipelineModel], Note | None],
    locate: Callable[[FittedLeak], MethodEstimate],
) -> Locator:
    """Return a locator that starts from the joint fit's calibration, as the papers' methods do."""

    def locate_fitted(sighting: Sighting) -> MethodEstimate | None:
        if (leak := sighting.fitted) is None:
            return None
        if reason := why_not(model := sighting.model):
            return MethodEstimate(why_unplaced=(reason,))
        suspect = 0  # the pipe that the latest method has named
        for one in sighting.earlier:
            suspect = (
                one.place.pipe if one.place else model.run_of_pipe.get(one.pipe or "", suspect)
            )
        try:
            found = locate(
                replace(
                    leak,
                    classifier=sighting.classifier,
                    estimator=sighting.estimator,
                    pipe_order=sighting.pipe_order,
                    suspect_pipe=suspect,
                )
            )
        except FitError:
            return abstain("no_solution")
        # These methods work in volumes of the site file's fluid, and the pipes may hold another.
        event = leak.fit.events[leak.event]
        shares = leak.fit.problem.series.during(event.onset_s, event.end_s).density_share
        density_share = float(shares.mean()) if len(shares) else 1.0
        return replace(found, rate_kg_s=found.rate_kg_s and found.rate_kg_s * density_share)

    return Locator(method, (fluid,), why_not, locate_fitted, is_second_opinion=True)


def why_no_heads(model: PipelineModel) -> Note | None:
    """Return the reason, if the site's sensors show no head loss."""
    if model.can_locate:
        return None
    return note("needs_heads_between_devices" if len(model.device_losses) else "needs_heads")


def why_no_tree(model: PipelineModel) -> Note | None:
    """Return the reason, if the site has loops or its sensors show no head loss."""
    return why_no_heads(model) if hang_from(model.network, 0) else note("needs_no_loops")
