"""Deliveries to a destination that refuses long messages, and by a run that is killed."""

from datetime import UTC, datetime

import pytest

from leakflow.flows.runtime import alerts
from leakflow.flows.runtime.destinations import Destination
from leakflow.flows.runtime.outcome import SiteOutcome
from leakflow.schemas.site import Site
from leakflow.storage.store import Store
from leakflow.tasks.publishing.alerts import LEAK, Alert
from support.sites import line_table

FINDING = "LEAK of 7.5 m3/h since 2026-01-02 14:20, on pipe P1, 3,355 m from IN."


class Killed(BaseException):
    pass


@pytest.fixture
def night(tmp_path, monkeypatch):
    """Run the alerts of a site whose tables show leaks with these texts."""
    monkeypatch.setenv("LEAKFLOW_ALERT_URLS", "json://127.0.0.1/a json://127.0.0.1/b")
    (store := Store.at(tmp_path)).create()
    site = Site.model_validate(line_table())

    def night(texts, send):
        found = [Alert(LEAK, (str(n),), text, is_running=True) for n, text in enumerate(texts)]
        monkeypatch.setattr(alerts, "find_alerts", lambda *_: found)
        monkeypatch.setattr(Destination, "send", lambda to, _site, _title, body: send(to.url, body))
        scope = alerts.AlertScope(datetime(2026, 1, 3, tzinfo=UTC), has_server=False)
        outcome = SiteOutcome(site.name, summary=("done",))
        return alerts.raise_alerts(tmp_path, site, outcome, store.site(site.name), scope)

    return night


@pytest.mark.parametrize(("limit", "ending"), [(1600, "The report says more."), (160, FINDING)])
def test_a_long_alert_arrives_once(night, limit, ending):
    taken = []

    def send(_url, body):
        taken.extend([body] * (len(body) <= limit))
        return len(body) <= limit

    for _ in range(2):
        assert night([FINDING + " Here is a remark." * 90], send).alerts_owed == 0
    assert len(taken) == 2  # one for each destination
    assert all(body.startswith(FINDING) and body.endswith(ending) for body in taken)


@pytest.mark.parametrize("killed_at", range(1, 7))
def test_a_kill_repeats_one_message_and_loses_none(night, killed_at):
    texts, taken = ["LEAK A.", "LEAK B.", "LEAK C."], []

    def send(url, body):
        taken.append((url, body))
        if len(taken) == killed_at:
            raise Killed
        return True

    with pytest.raises(Killed):
        night(texts, send)
    night(texts, send)
    assert (len(taken), len(set(taken))) == (7, 6)
