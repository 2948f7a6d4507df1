"""Group observations into leaks, by the score. Each joins the earlier leak that it suits best."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from leakflow.schemas.resolution import Resolution
from leakflow.tasks.association.observations import Observation, Source
from leakflow.tasks.association.score import NEVER, Score, place_score, time_and_rate_score
from leakflow.tasks.inference.posterior import Likelihood, product

# Judgement: a tenth of the variance of one opening's position comes from the calibration, and is
# the same in all openings. Many openings therefore narrow the interval to a third at most.
_SHARED_VARIANCE = 0.1


@dataclass(eq=False)
class Leak:
    """The observations of one leak, by opening. The first is the one that was detected first."""

    openings: list[list[Observation]] = field(default_factory=list)
    verdict: Resolution | None = None

    @property
    def first(self) -> Observation:
        return self.openings[0][0]

    @property
    def observations(self) -> list[Observation]:
        return [one for opening in self.openings for one in opening]

    def likelihoods(self) -> dict[Source, Likelihood]:
        """Return the place by each source, pooled over the openings, in the order of rank."""
        by_source: dict[Source, list[Likelihood]] = {}
        for one in sorted(self.observations, key=lambda one: one.source.rank):
            if one.likelihood:
                by_source.setdefault(one.source, []).append(one.likelihood)
        return {
            source: product(own, 1 + _SHARED_VARIANCE * (len(own) - 1)) or own[-1]
            for source, own in by_source.items()
        }


def group_observations(
    observations: Sequence[Observation], verdicts: Mapping[str, Resolution]
) -> list[Leak]:
    """Return the leaks, given observations in order of detection, and verdicts by observation."""
    leaks: list[Leak] = []
    for new in (one for one in observations if one.raises_alarm):
        verdict = verdicts.get(new.observation_id)
        new = _ended_by(verdict, new)
        scored = (scored for leak in leaks for scored in _scores(leak, new))
        score, leak, opening = max(scored, key=lambda s: s[0], default=(NEVER, Leak(), []))
        if score.ln_odds <= 0:
            leaks.append(Leak([[new]], verdict))
            continue
        leak.verdict = leak.verdict or verdict
        if score.is_recurrence:
            leak.openings.append([new])
        else:
            opening.append(new)
    _add_supporting([one for one in observations if not one.raises_alarm], leaks)
    return leaks


def _scores(leak: Leak, new: Observation) -> Iterator[tuple[Score, Leak, list[Observation]]]:
    """Yield the best score of an observation against any of a leak's, with that one's opening."""
    verdict, may_recur = leak.verdict, new.raises_alarm
    if verdict and verdict.verdict != "confirmed" and new.detected_s > verdict.resolved_s:
        if verdict.verdict == "false-alarm":
            return
        may_recur = False  # a loss after the repair is news, even at the same place
    # A detector that reports two losses at one time has already told them apart.
    if any(one.source is new.source and one.overlaps(new) for one in leak.observations):
        return
    may_recur &= not any(one.overlaps(new) for one in leak.observations)
    score, opening = max(
        (
            (time_and_rate_score(one, new, may_recur), opening)
            for opening in leak.openings
            for one in opening
            if one.raises_alarm
        ),
        key=lambda scored: scored[0],
    )
    if score != NEVER and new.likelihood and (places := leak.likelihoods()):
        source = new.source if new.source in places else next(iter(places))
        by_place = place_score(places[source], new.likelihood, source is new.source)
        score = score._replace(ln_odds=score.ln_odds + by_place)
    yield score, leak, opening


def _add_supporting(supporting: Sequence[Observation], leaks: Sequence[Leak]) -> None:
    """Give each opening the best observation, by each source, that raises no alarm by itself."""
    scored = [
        (score.ln_odds, new, opening)
        for new in supporting
        for leak in leaks
        for score, _, opening in _scores(leak, new)
        if score.ln_odds > 0
    ]
    taken: set[str] = set()
    for _, new, opening in sorted(scored, key=lambda one: -one[0]):
        if new.observation_id not in taken and all(o.source is not new.source for o in opening):
            taken.add(new.observation_id)
            opening.append(new)


def _ended_by(verdict: Resolution | None, seen: Observation) -> Observation:
    """Return an observation ended at the verdict, if its detector cannot see a leak stop."""
    if not verdict or verdict.verdict == "confirmed" or seen.source.sees_ends:
        return seen
    end_s = max(min(verdict.resolved_s, seen.seen_until_s), seen.detected_s)
    lost_kg = seen.rate_kg_s * (end_s - seen.onset_s)
    return replace(seen, seen_until_s=end_s, is_running=False, lost_kg=lost_kg)
