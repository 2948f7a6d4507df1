"""A site's headline, from tables that are written out by hand."""

from datetime import date

import polars as pl
import pytest

from leakflow.schemas.frames import Days, ResolvedLeaks, SensorFaults, conformed
from leakflow.schemas.site import Site
from leakflow.tasks.reporting.results import SiteResults
from support.sites import at, line_table

SCHEMAS = {"days": Days, "leaks": ResolvedLeaks, "sensor_faults": SensorFaults}


def headline(status, assessed_share=1.0, **rows):
    """Return the headline of a site whose latest day is the hours 240 to 264."""
    day = {"day": date(2026, 1, 11), "status": status, "recorded_share": 1.0}
    rows["days"] = [day | {"assessed_share": assessed_share}]
    tables = {name: conformed(SCHEMAS[name], pl.DataFrame(own)) for name, own in rows.items()}
    return SiteResults(Site.model_validate(line_table()), tables).headline


def leak(onset_h, ended_h, resolution=None):
    times = {"onset": at(onset_h), "detected_at": at(onset_h), "ended_at": ended_h and at(ended_h)}
    return times | {"leak_id": f"at-{onset_h}", "rate_kg_s": 1.0, "resolution": resolution}


@pytest.mark.parametrize(
    ("share", "words"),
    [(0.0, "a leak is not ruled out"), (0.5, "in the 50% of"), (0.997, "in the 99% of")],
)
def test_a_day_with_a_fault_claims_no_more_than_was_assessed(share, words):
    fault = {"start": at(200), "kind": "frozen", "suspects": ["F_OUT"]}
    sentence = headline("sensor_fault", share, sensor_faults=[fault]).sentence
    assert (words in sentence, "No leak" in sentence) == (True, share > 0)


def test_a_leak_that_ended_long_ago_does_not_stand_in_for_a_dismissed_one():
    assert (
        headline("leak", leaks=[leak(10, 20), leak(245, None, "false-alarm")]).status != "leaking"
    )


def test_a_repair_does_not_hide_another_loss_of_that_day():
    found = headline("leak", leaks=[leak(241, 243), leak(245, 250, "repaired")])
    assert (found.status, "from 2026-01-11 01:00" in found.sentence) == ("leaking", True)
