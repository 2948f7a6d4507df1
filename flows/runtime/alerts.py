"""Raise a site's alerts: Prefect events, notifications, and the ledger that prevents repeats.

A destination's URL is a secret. It is read from the environment here and goes only to Apprise.
"""

import hashlib
import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from functools import cache
from pathlib import Path

from prefect.events import emit_event

from leakflow.flows.runtime.outcome import SiteOutcome, printable
from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.errors import StoreError
from leakflow.schemas.plain import from_plain, to_plain
from leakflow.schemas.site import Site
from leakflow.storage.manifest import fingerprint
from leakflow.storage.store import SiteStore, Store
from leakflow.tasks.publishing.alerts import (
    NOT_ASSESSED,
    Alert,
    Ledger,
    failure_alert,
    find_alerts,
    latest_whole_day,
    messages,
    news_horizon_s,
    review,
)

DEFAULT_VARIABLE = "LEAKFLOW_ALERT_URLS"
_LEDGER = "alerts"
_LOGGERS_OF_URLS = ("apprise", "urllib3", "requests_oauthlib", "oauthlib")


@dataclass(frozen=True)
class AlertScope:
    """What kind of run is alerting."""

    now: datetime = field(default_factory=lambda: datetime.now(UTC))
    is_nightly: bool = False
    day: date | None = None  # the last day asked for; by default the one before `due`
    due: datetime | None = None
    covers_days: bool = True  # a valve test says nothing of a site's days

    def last_day(self, site: Site | None) -> date:
        """Return the day that the run answers for, however late it is."""
        moment = (self.due or self.now).astimezone(site.zone if site else UTC)
        return self.day or moment.date() - timedelta(1)


@dataclass(frozen=True)
class _Destination:
    label: str  # what messages call it
    url: str = field(repr=False)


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
            ledger = from_plain(Ledger, store.read_document(_LEDGER))
        except (StoreError, OSError, TypeError, ValueError, AttributeError):
            warnings.append("the record of alerts could not be read, so some may repeat")
    found: list[Alert] = []
    latest = None
    failure = outcome.errors if not outcome.summary else ()
    if store and site:
        try:
            names = ("leaks", "sensor_faults", "days")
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
    for index in reviewed.new:
        _emit(outcome.site, alerts[index])
    warnings += _deliver(outcome.site, alerts, reviewed.due, site)
    ledger = replace(ledger, alerts=tuple(alerts))
    if latest and scope.covers_days:
        ledger = replace(ledger, watched_to_s=latest[1].timestamp())
    if scope.covers_days:
        ledger = replace(ledger, site_file=path_digest(site_file))
    if store:
        try:  # after sending, so that a crash repeats an alert rather than losing it
            store.write_document(_LEDGER, to_plain(ledger))
        except (StoreError, OSError):
            warnings.append("the record of alerts could not be written, so some may repeat")
    lines = tuple(f"Warning: {warning}." for warning in warnings)
    if outcome.summary:
        return replace(outcome, summary=outcome.summary + lines)
    return replace(outcome, errors=outcome.errors + lines)


def path_digest(site_file: Path) -> str:
    """Return what identifies a site file, whatever the working folder."""
    return fingerprint(os.path.realpath(site_file))


def last_good_sites(site_files: Sequence[Path], store: Store) -> dict[Path, Site]:
    """Return the settings with which these files last ran, for those that have."""
    wanted, sites = {path_digest(path): path for path in site_files}, {}
    with suppress(StoreError, OSError):
        for part in store.sites() if wanted else ():
            with suppress(StoreError, ValueError):
                if path := wanted.get(part.read_document(_LEDGER).get("site_file", "")):
                    sites[path] = Site.model_validate(part.manifest().get("settings"))
    return sites


def _emit(site: str, alert: Alert) -> None:
    emit_event(
        f"leakflow.{alert.kind}",
        resource={"prefect.resource.id": f"leakflow.site.{site}", "prefect.resource.name": site},
        payload={"site": site, "subjects": list(alert.subjects), "text": alert.text},
    )


def _destinations(site: Site | None) -> tuple[list[_Destination], list[str]]:
    """Return where the site's alerts go, and a warning if its own variable is empty."""
    own = [site.alerts.urls_env] if site and site.alerts else []
    found: dict[str, _Destination] = {}
    for variable in (*own, DEFAULT_VARIABLE):
        urls = re.split(r",?\s+|,(?=\w+://)", os.environ.get(variable, ""))
        for number, url in enumerate(filter(None, urls), 1):
            found.setdefault(url, _Destination(f"URL {number} of {variable}", url))
    return list(found.values()), [
        f"alerts.urls_env names {variable}, which is not set; set it to one or more Apprise URLs"
        for variable in own
        if not os.environ.get(variable, "").strip()
    ]


def _deliver(name: str, alerts: list[Alert], due: Sequence[int], site: Site | None) -> list[str]:
    """Send the due alerts to each destination that lacks them, noting the result in `alerts`."""
    destinations, warnings = _destinations(site)
    owed = set(due) if warnings else set()
    for destination in destinations:
        with _urls_unlogged():
            import apprise

            notifier = apprise.Apprise()
            try:
                is_valid = notifier.add(destination.url)
            except Exception:  # its message may quote the URL
                is_valid = False
            if not is_valid:
                warnings.append(f"{destination.label} is not an Apprise URL; correct it")
                owed.update(due)
                continue
            digest, failures = _digest(destination.url), 0
            lacking = {i: alerts[i] for i in due if digest not in alerts[i].delivered}
            for covered, title, body in messages(printable(name), lacking):
                try:
                    is_sent = bool(notifier.notify(body, title, "warning", body_format="text"))
                except Exception:
                    is_sent = False
                for i in covered if is_sent else ():
                    alerts[i] = replace(alerts[i], delivered=(*alerts[i].delivered, digest))
                if not is_sent:
                    owed.update(covered)
                    failures += len(covered)
        if failures:
            warnings.append(
                f"{failures} alert{'s' * (failures != 1)} did not reach {destination.label}; "
                "the next run tries again"
            )
    for index in due if destinations or owed else ():
        alerts[index] = replace(alerts[index], is_owed=index in owed)
    return warnings


@cache
def _digest(url: str) -> str:
    """Return a destination's name in the ledger: slow to compute, as a password's should be."""
    return hashlib.pbkdf2_hmac("sha256", os.fsencode(url), b"leakflow", 200_000).hex()[:12]


@contextmanager
def _urls_unlogged() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS_OF_URLS)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
