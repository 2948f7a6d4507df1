"""Take the operator's word on a leak into the story."""

from collections.abc import Sequence
from dataclasses import replace

from leakflow.schemas.resolution import SAME_LEAK_WITHIN_S, Resolution
from leakflow.tasks.detection.causes import Story, blame_sensor
from leakflow.tasks.localization.search import best_fit, sees_head_loss
from leakflow.tasks.model.events import Change, Event
from leakflow.tasks.model.problem import Problem


def verdicts_by_change(
    resolutions: Sequence[Resolution], changes: Sequence[Change], until_s: float
) -> dict[float, Resolution]:
    """Return the resolutions by `detected_s` of the rise that each is about."""
    rises_s = [change.detected_s for change in changes if change.size > 0]
    found = {}
    for word in resolutions:
        nearest_s = min(rises_s, key=lambda at_s: abs(at_s - word.detected_s), default=None)
        is_due = word.detected_s <= until_s + 0.01
        if (
            nearest_s is not None
            and is_due
            and abs(nearest_s - word.detected_s) < SAME_LEAK_WITHIN_S
        ):
            found[nearest_s] = word
    return found


def obey(problem: Problem, story: Story, change: Change, word: Resolution) -> Story:
    """Return the story with the change as the operator found it.

    The imbalance of a false alarm is still there, so it is put down to the meters.
    """
    plant, can_place = problem.plant, sees_head_loss(problem, change.onset_s)
    if word.verdict == "false-alarm":
        meters = tuple(range(plant.meters.stop))
        blamed = (
            blame_sensor(problem, story, change, meters)[1][-1]
            if can_place
            else Event((change,), suspects=meters)
        )
        return (*story, replace(blamed, is_dismissed=True))
    if word.pipe and word.pipe in plant.site.pipes and word.position_m is not None:
        place = plant.place_at(word.pipe, word.position_m)
        return (*story, Event((change,), place=place, is_pinned=True))
    told = (*story, Event((change,)))
    return best_fit(problem, told, len(story)).events if can_place else told
