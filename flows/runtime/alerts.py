"""Raise a site's alerts: Prefect events, notifications, and the ledger that prevents repeats."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from functools import partial
from pathlib import Path

import msgspec
from prefect.events import emit_event

from leakflow.flows.runtime.destinations import call_heartbeat, destinations_of
from leakflow.flows.runtime.outcome import SiteOutcome
from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.errors import StoreError
from leakflow.schemas.phrases import counted
from leakflow.schemas.site import Site
from leakflow.storage.digests import fingerprint
from leakflow.storage.site_files import load_each
from leakflow.storage.store import SiteStore, Store
from leakflow.tasks.publishing.alerts import (
    LEAK,
    LEDGER,
    NOT_ASSESSED,
    Alert,
    Ledger,
    failure_alert,
    find_alerts,
    first_sentence,
    latest_whole_day,
    messages,
    news_horizon_s,
    review,
)


@dataclass(frozen=True)
class AlertScope:
    """What kind of run is alerting."""

    now: datetime = field(default_factory=lambda: datetime.now(UTC))
    is_nightly: bool = False
    day: date | None = None  # the last day asked for; by default the one before `due`
    due: datetime | None = None
    covers_days: bool = True  # a valve test says nothing of a site's days
    has_server: bool = True  # to which events can be sent

    def last_day(self, site: Site | None) -> date:
        """Return the day that the run answers for, however late it is."""
        moment = (self.due or self.now).astimezone(site.zone if site else UTC)
        return self.day or moment.date() - timedelta(1)


def raise_alerts(
    site_file: Path,
    site: Site | None,
    outcome: SiteOutcome,
    store: SiteStore | None,
    scope: AlertScope,
) -> SiteOutcome:
    """Raise what is new and retry what is owed; return the outcome with any warnings.

    The caller holds the site's lock. If it cannot, `store` is None and only a failure is told.
    """
    ledger, warnings = Ledger(), []
    if store:
        try:
            ledger = msgspec.convert(store.read_document(LEDGER), Ledger)
        except (StoreError, OSError, TypeError, ValueError, AttributeError):
            warnings.append("the record of alerts could not be read, so some may repeat")
    found: list[Alert] = []
    latest = None
    failure = outcome.errors if not outcome.summary else ()
    if store and site:
        try:
            names = ("leaks", "search_areas", "sensor_faults", "days")
            tables = {name: part for name in names if (part := store.read_table(name)) is not None}
        except (StoreError, OSError) as error:
            failure = failure or (str(error),)
        else:
            found = list(find_alerts(tables, site, scope.now))
            day = latest_whole_day(tables.get("days"), site, scope.now)
            latest = day_bounds(day, site.zone) if day else None
    if failure or not scope.covers_days:
        found = [alert for alert in found if alert.kind != NOT_ASSESSED]
    if failure and scope.covers_days:
        found.append(failure_alert(scope.last_day(site), failure))
    horizon_s = news_horizon_s(ledger, latest, scope.now, scope.is_nightly)
    reviewed = review(ledger, found, horizon_s, scope.now)
    alerts = list(reviewed.ledger.alerts)
    for index in reviewed.new if scope.has_server else ():
        _emit(outcome.site, alerts[index])

    def record_delivery() -> None:
        if store:
            with suppress(StoreError, OSError):  # the last write warns
                so_far = replace(reviewed.ledger, alerts=tuple(alerts))
                store.write_document(LEDGER, msgspec.to_builtins(so_far))

    warnings += _deliver(outcome.site, alerts, reviewed.due, site, record_delivery)
    owed = [alerts[index] for index in reviewed.due if alerts[index].is_owed]
    undelivered = tuple(alert.subjects[0] for alert in owed if alert.kind == LEAK)
    warnings[:0] = [f"the alert of leak {leak_id} was NOT DELIVERED" for leak_id in undelivered]
    outcome = replace(outcome, alerts_owed=len(owed))
    ledger = replace(ledger, alerts=tuple(alerts), undelivered=undelivered)
    if latest and scope.covers_days:
        ledger = replace(ledger, watched_to_s=latest[1].timestamp())
    if scope.covers_days:
        ledger = replace(ledger, site_file=path_digest(site_file))
    if store:
        try:  # after sending, so that a crash repeats an alert rather than losing it
            store.write_document(LEDGER, msgspec.to_builtins(ledger))
        except (StoreError, OSError):
            warnings.append("the record of alerts could not be written, so some may repeat")
    return _warned(outcome, warnings)


def tell_that_nothing_ran(site_files: Sequence[Path], reason: str, scope: AlertScope) -> None:
    """Alert for each site of a run that could not start. The store is not touched."""
    sites, _ = load_each(site_files)
    for path in dict.fromkeys(site_files):
        site = sites.get(path)
        outcome = SiteOutcome(site.name if site else str(path), errors=(reason,))
        raise_alerts(path, site, outcome, None, scope)


def with_heartbeat(outcomes: list[SiteOutcome]) -> list[SiteOutcome]:
    """Call the heartbeat after a night without failures, unless some alert did not arrive."""
    if not any(outcome.alerts_owed for outcome in outcomes) and (problem := call_heartbeat()):
        return outcomes[:-1] + [_warned(last, [problem]) for last in outcomes[-1:]]
    return outcomes


def _warned(outcome: SiteOutcome, warnings: Sequence[str]) -> SiteOutcome:
    return outcome.with_warnings([f"Warning: {warning}." for warning in warnings])


def path_digest(site_file: Path) -> str:
    """Return what identifies a site file, whatever the working folder."""
    return fingerprint(os.path.realpath(site_file))


def last_good_sites(site_files: Sequence[Path], store: Store) -> dict[Path, Site]:
    """Return the settings with which these files last ran, for those that have."""
    wanted, sites = {path_digest(path): path for path in site_files}, {}
    with suppress(StoreError, OSError):
        for part in store.sites() if wanted else ():
            with suppress(StoreError, ValueError):
                if path := wanted.get(part.read_document(LEDGER).get("site_file", "")):
                    sites[path] = Site.model_validate(part.manifest().get("settings"))
    return sites


def _emit(site: str, alert: Alert) -> None:
    emit_event(
        f"leakflow.{alert.kind}",
        resource={"prefect.resource.id": f"leakflow.site.{site}", "prefect.resource.name": site},
        payload={"site": site, "subjects": list(alert.subjects), "text": alert.text},
    )


def _deliver(
    name: str,
    alerts: list[Alert],
    due: Sequence[int],
    site: Site | None,
    record: Callable[[], None],
) -> list[str]:
    """Send the due alerts to each destination that lacks them, noting the result in `alerts`.

    `record` is called after each delivery, so that a killed run repeats at most one message.
    """
    destinations, warnings = destinations_of(site)
    owed = set(due) if warnings else set()
    for index in due if destinations else ():  # until every destination has it
        alerts[index] = replace(alerts[index], is_owed=True)
    for destination in destinations:
        digest, failures = destination.digest, 0
        lacking = {i: alerts[i] for i in due if digest not in alerts[i].delivered}
        for covered, subject, body in messages(lacking, partial(destination.fits, name)):
            tries = dict.fromkeys([body, first_sentence(body)])
            if any(destination.send(name, subject, text) for text in tries):
                for i in covered:
                    alerts[i] = replace(alerts[i], delivered=(*alerts[i].delivered, digest))
                record()
            else:
                owed.update(covered)
                failures += len(covered)
        if failures:
            warnings.append(
                f"{counted(failures, 'alert')} did not reach {destination.label}; "
                "the next run tries again"
            )
    for index in due if destinations or owed else ():
        alerts[index] = replace(alerts[index], is_owed=index in owed)
    return warnings
