from types import SimpleNamespace

import pytest

from leakflow.schemas.frames import Leaks, frame_of
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Alarms, PlaceLikelihoods
from leakflow.tasks.detection.alarms import list_alarms
from leakflow.tasks.inference.checkpoint import Checkpoint
from leakflow.tasks.model.events import Change, Event
from leakflow.tasks.publishing.openings import join_openings
from support.sites import at, line_table

SITE = Site.model_validate(line_table())
# The rates are too unlike for two openings of one tap.
PLAIN = {"method": "balance", "rate_kg_s": 70.0, "lost_kg": 1e5, "note": "No position."}
FITTED = {"method": "fit", "rate_kg_s": 40.0, "lost_kg": 2e6, "pipe": "P1", "position_m": 900.0}


def change(detected_h, onset_h):
    return Change(at(detected_h).timestamp(), at(onset_h).timestamp(), size=40.0)


def published(fitted_change):
    """Return the leaks, when a plain loss ran from 33 h to 35 h and the balance has a leak too."""
    loss = Event((change(34, 33),), end=change(35.25, 35), is_bounded=True)
    state = Checkpoint(log=(Event((fitted_change,)), loss))
    detector = SimpleNamespace(state=state, model=SimpleNamespace(section=None))
    alarms, _ = list_alarms(SITE, [detector], (), (), 300.0)
    common = {"site": SITE.name, "rate_is_lower_bound": False}
    rows = [alarm | common | own for alarm, own in zip(alarms, (PLAIN, FITTED), strict=True)]
    location = SimpleNamespace(
        leaks=frame_of(Leaks, rows), likelihoods=PlaceLikelihoods.create_empty()
    )
    return join_openings(SITE, location, frame_of(Alarms, alarms), 300.0, at(48)).leaks.to_dicts()


def test_a_plain_loss_that_the_balance_then_recognises_is_one_leak():
    (leak,) = published(change(35, 30))
    assert (leak["onset"], leak["detected_at"], leak["ended_at"]) == (at(30), at(34), None)
    assert {name: leak[name] for name in FITTED} == FITTED
    assert leak["note"] is None


@pytest.mark.parametrize(("detected_h", "onset_h"), [(40, 30), (35.5, 35.2)])
def test_a_leak_that_did_not_end_the_loss_is_another(detected_h, onset_h):
    assert [leak["method"] for leak in published(change(detected_h, onset_h))] == ["balance", "fit"]
