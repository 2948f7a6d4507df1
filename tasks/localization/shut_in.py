"""The `shut-in` method: a leak's rate from the fall of a trapped pressure. It gives no position."""

from leakflow.schemas.notes import note
from leakflow.tasks.localization.locator import Locator, MethodEstimate, Sighting
from leakflow.tasks.model.zones import why_never_shut_in


def _locate(sighting: Sighting) -> MethodEstimate | None:
    if not ((finding := sighting.finding) and (fall := finding.fall)):
        return None
    notes = [note("fell_in_zones", zones=finding.zones) if finding.zones else note("fell_at_rest")]
    notes += [note("began_before_rest")] * fall.began_unseen
    notes += [note("too_brief_for_rate")] * fall.is_lower_bound
    reason = note("unplaced_at_rest")
    return MethodEstimate(rate_kg_s=finding.rate_kg_s, notes=(*notes,), why_unplaced=(reason,))


SHUT_IN = Locator("shut-in", ("liquid",), why_never_shut_in, _locate)
