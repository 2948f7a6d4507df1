"""What is worth an alert, and whether it has been raised before."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import polars as pl

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.site import Site
from leakflow.tasks.wording.results import describe_course, describe_fault, describe_leak

LEDGER = "alerts"  # its name among a site's documents
LEAK, FAULT, NOT_ASSESSED = "leak", "sensor-fault", "not-assessed"
_TITLES = {LEAK: "LEAK", FAULT: "sensor fault", NOT_ASSESSED: "NOT ASSESSED"}  # by urgency
# The times and counts are engineering judgement.
_REFINED_BY_S = 3600.0  # how far a brief fault may move and still be the same one
_RECENT = timedelta(days=2)  # a leak or fault that ended longer ago than this is no news
_STALE = timedelta(days=3)  # an unsent alert on something that is over is dropped after this time
_SENT_SINGLY = 5  # more alerts than this, other than on leaks, are sent as one message
_LISTED = 20  # the most alerts that such a message spells out
# Characters in a message. Gateways for text messages commonly take 1,600, and a webhook does not
# state its limit. This leaves room for the title, and is as much as is read on a phone.
_LONGEST = 1000
_LONGEST_SENTENCE = 300  # so that a second try fits into two text messages
_SENTENCE_END = re.compile(r"(?<=\.)(?<!\b[A-Z][a-z]\.)\s+(?![a-z])")  # but not after "St."
_MORE = " The report says more."


@dataclass(frozen=True)
class Alert:
    """A leak, a fault or an unassessed day, and who has been told."""

    kind: str
    subjects: tuple[str, ...]  # the leak's id, the suspected sensors, or the day
    text: str
    start_s: float | None = None  # None if only its subject identifies it
    end_s: float | None = None  # while it lasts, the end of the latest day
    is_running: bool = False
    is_resolved: bool = False
    raised_s: float = 0.0
    delivered: tuple[str, ...] = ()  # digests of destinations
    is_owed: bool = False  # a delivery failed


@dataclass(frozen=True)
class Ledger:
    """One site's alerts so far."""

    alerts: tuple[Alert, ...] = ()
    watched_to_s: float | None = None  # the end of the latest day that a run has looked at
    site_file: str = ""  # digest of its path, by which a site with a broken file is known
    undelivered: tuple[str, ...] = ()  # ids of the leaks whose alert the last run could not send


@dataclass(frozen=True)
class Review:
    """The ledger after a run, and which of its alerts need acting on, by index."""

    ledger: Ledger
    new: tuple[int, ...]
    due: tuple[int, ...]


def failure_alert(day: date, reasons: Sequence[str]) -> Alert:
    """Return the alert for a site that failed altogether."""
    return Alert(NOT_ASSESSED, (str(day),), f"The run for {day} failed: {' '.join(reasons[:3])}")


def latest_whole_day(days: pl.DataFrame | None, site: Site, now: datetime) -> date | None:
    """Return the latest published day that is over. Today's readings are bound to be partial."""
    today = now.astimezone(site.zone).date()
    published = [] if days is None else days["day"].to_list()
    return max((day for day in published if day < today), default=None)


def find_alerts(tables: Mapping[str, pl.DataFrame], site: Site, now: datetime) -> Iterator[Alert]:
    """Yield every leak and fault in the tables, and the latest day if it was not assessed."""
    rows = {name: table.to_dicts() for name, table in tables.items() if name != "search_areas"}
    last = max((row["day"] for row in rows.get("days", ())), default=None)
    seen_to = day_bounds(last, site.zone)[1] if last else now
    for leak in rows.get("leaks", ()):
        placed = leak if leak["pipe"] in site.pipes else {**leak, "pipe": None}
        parts = [
            describe_leak(placed, site, tables.get("search_areas")),
            describe_course(placed, site),
            f"Its id is {leak['leak_id']}.",
            leak["note"],  # last, because a long message loses its end
        ]
        yield Alert(
            LEAK,
            (leak["leak_id"],),
            " ".join(filter(None, parts)),
            leak["onset"] and leak["onset"].timestamp(),
            leak["onset"] and (leak["ended_at"] or seen_to).timestamp(),
            is_running=leak["ended_at"] is None,
            is_resolved=bool(leak.get("resolution")),
        )
    for fault in rows.get("sensor_faults", ()):
        yield Alert(
            FAULT,
            tuple(fault["suspects"] or [fault["kind"]]),
            " ".join(filter(None, [describe_fault(fault, site), fault["note"]])),
            fault["start"].timestamp(),
            (fault["end"] or seen_to).timestamp(),
            is_running=fault["end"] is None,
        )
    latest = latest_whole_day(tables.get("days"), site, now)
    for row in rows.get("days", ()):
        # A day with a leak or a fault has a note too, if little of it was assessed.
        if row["day"] == latest and (row["note"] or row["status"] in ("failed", "not_assessed")):
            text = f"{latest} was not assessed in full. {row['note'] or ''}".strip()
            yield Alert(NOT_ASSESSED, (str(latest),), text)


def news_horizon_s(
    ledger: Ledger, latest: tuple[datetime, datetime] | None, now: datetime, is_nightly: bool
) -> float:
    """Return the time before which a leak or fault that has ended is history.

    A nightly run reports everything since the last run, and at least all of its `latest` day.
    """
    recent_s = (now - _RECENT).timestamp()
    if not is_nightly or latest is None:
        return recent_s
    return min(recent_s, latest[0].timestamp(), ledger.watched_to_s or recent_s)


def review(ledger: Ledger, found: Sequence[Alert], horizon_s: float, now: datetime) -> Review:
    """Bring the ledger's alerts up to date with what was found, and add what is news."""
    alerts, new = list(ledger.alerts), []
    known = _match(found, ledger.alerts)
    for number, alert in enumerate(found):
        if (index := known.get(number)) is not None:
            old = alerts[index]
            alerts[index] = replace(
                alert, raised_s=old.raised_s, delivered=old.delivered, is_owed=old.is_owed
            )
        elif not alert.is_resolved and (
            alert.is_running or alert.end_s is None or alert.end_s >= horizon_s
        ):
            new.append(len(alerts))
            alerts.append(replace(alert, raised_s=now.timestamp()))
    standing = {*known.values(), *new}  # later readings have withdrawn the others
    due = [
        index
        for index, alert in enumerate(alerts)
        if (index in standing or alert.kind == NOT_ASSESSED) and _is_due(alert, now)
    ]
    due.sort(key=lambda index: list(_TITLES).index(alerts[index].kind))
    return Review(replace(ledger, alerts=tuple(alerts)), tuple(new), tuple(due))


def _is_due(alert: Alert, now: datetime) -> bool:
    """Return whether an alert should be sent in this run."""
    age_s = now.timestamp() - alert.raised_s
    is_stale = alert.kind != LEAK and not alert.is_running and age_s > _STALE.total_seconds()
    if alert.is_resolved or is_stale:
        return False
    # A run by hand may have no destinations. Its alerts are then still sent by the next run.
    is_news = alert.is_running or age_s <= _RECENT.total_seconds()
    return alert.is_owed or (is_news and not alert.delivered)


def _match(found: Sequence[Alert], raised: Sequence[Alert]) -> dict[int, int]:
    """Pair what was found with earlier alerts, one to one, the nearest in time first."""
    pairs = sorted(
        (distance_s, number, index)
        for number, alert in enumerate(found)
        for index, old in enumerate(raised)
        if (distance_s := _distance_s(alert, old)) is not None
    )
    matched: dict[int, int] = {}
    taken = set()
    for _, number, index in pairs:
        if number not in matched and index not in taken:
            matched[number] = index
            taken.add(index)
    return matched


def _distance_s(one: Alert, other: Alert) -> float | None:
    """Return how far apart two alerts start, or None if they cannot be of the same thing."""
    if one.kind != other.kind:
        return None
    is_same_subject = not set(one.subjects).isdisjoint(other.subjects)
    # A leak keeps its id from run to run. A fault has no id, and is known by its sensors and times.
    if (
        one.kind == LEAK
        or one.start_s is None
        or other.start_s is None
        or one.end_s is None
        or other.end_s is None
    ):
        return 0.0 if is_same_subject else None
    overlaps = max(one.start_s, other.start_s) <= min(one.end_s, other.end_s) + _REFINED_BY_S
    return abs(one.start_s - other.start_s) if overlaps and is_same_subject else None


def messages(
    alerts: Mapping[int, Alert], fits: Callable[[str, str], bool]
) -> list[tuple[list[int], str, str]]:
    """Return the alerts that each message covers, its subject and its body.

    Each leak has a message of its own, and these come first. If there are many other alerts, they
    share one message, which lists as many of them as `fits` allows.
    """
    singly = {
        key: ([key], _TITLES[alert.kind], _shortened(alert.text)) for key, alert in alerts.items()
    }
    leaks = [singly[key] for key, alert in alerts.items() if alert.kind == LEAK]
    others = {key: alert for key, alert in alerts.items() if alert.kind != LEAK}
    if len(others) <= _SENT_SINGLY:
        return leaks + [singly[key] for key in others]
    kinds = ", ".join(dict.fromkeys(_TITLES[alert.kind] for alert in others.values()))
    subject, texts = f"{len(others)} alerts ({kinds})", [alert.text for alert in others.values()]
    for count in range(min(len(texts), _LISTED), -1, -1):
        rest = f"{len(texts) - count}{' more' * bool(count)} are in the tables."
        body = "\n".join(texts[:count] + [rest] * (count < len(texts)))
        if len(body) <= _LONGEST and fits(subject, body):
            break
    return [*leaks, (list(others), subject, body)]


def first_sentence(body: str) -> str:
    """Return what is sent in place of a message that was refused, perhaps for its length.

    >>> first_sentence("LEAK of 2.5 m3/h on pipe St. Anne. It is not growing.")
    'LEAK of 2.5 m3/h on pipe St. Anne.'
    """
    sentence = _SENTENCE_END.split(body, maxsplit=1)[0]
    return sentence if len(sentence) <= _LONGEST_SENTENCE else sentence[:_LONGEST_SENTENCE] + "..."


def _shortened(text: str) -> str:
    """Return as many whole sentences as a message has room for."""
    if len(text) <= _LONGEST:
        return text
    ends = [end.start() for end in _SENTENCE_END.finditer(text, 0, _LONGEST - len(_MORE))]
    return (text[: ends[-1]] if ends else first_sentence(text)) + _MORE
