"""Where alerts go, and how a message is made fit for each.

A destination's URL is a secret. It is read from the environment here, and is never shown.
"""

import hashlib
import logging
import os
import re
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

from leakflow.flows.runtime.outcome import markdown_literal, printable
from leakflow.schemas.site import Site

DEFAULT_VARIABLE = "LEAKFLOW_ALERT_URLS"
HEARTBEAT_VARIABLE = "LEAKFLOW_HEARTBEAT_URL"
_LOGGERS_OF_URLS = ("apprise", "urllib3", "requests_oauthlib", "oauthlib", "httpx", "httpcore")
# These render Markdown even in what Apprise sends them as plain text.
# Apprise calls one service Revolt or Stoat, depending on its version.
_ALWAYS_MARKDOWN = {"Discord", "Fluxer", "Guilded", "Mattermost", "Revolt", "Stoat", "Zulip"}
_MARKUP_IN_TITLE = re.compile(r"[\\`*\[\]<>#|~&@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)")
_NAME_IN_TITLE = 40  # characters, so that a text message has room for the finding
_TITLE_FRAME = 20  # characters that Apprise may put around a title that it moves into the body
_CUT = "..."


@dataclass(frozen=True)
class Destination:
    """One Apprise URL."""

    label: str  # what messages call it
    url: str = field(repr=False)

    @property
    def digest(self) -> str:
        """Its name in the ledger."""
        return _digest(self.url)

    @property
    def is_valid(self) -> bool:
        return self._service is not None

    def fits(self, site: str, subject: str, body: str) -> bool:
        """Whether the service takes this message whole."""
        from apprise.conversion import convert_between

        service, room = self._service, self._service.body_maxlen
        if service.title_maxlen <= 0 or service.overflow_amalgamate_title:
            room -= len(self._title(site, subject)) + _TITLE_FRAME
        sent = convert_between("text", self._format, self._literal(body))  # type: ignore[no-untyped-call]
        return bool(len(sent) <= room)

    def send(self, site: str, subject: str, body: str) -> bool:
        """Send a message, cut to what the service takes. Return whether it was accepted."""
        import apprise

        if not self.fits(site, subject, body):
            too_long = bisect_left(
                range(len(body)), True, key=lambda n: not self.fits(site, subject, body[:n] + _CUT)
            )
            body = body[: max(too_long - 1, 0)] + _CUT
        with _urls_unlogged(), suppress(Exception):  # whose message may quote the URL
            notifier, title = apprise.Apprise(self._service), self._title(site, subject)
            return bool(notifier.notify(self._literal(body), title, "warning", body_format="text"))
        return False

    @cached_property
    def _service(self) -> Any:
        with _urls_unlogged():
            import apprise

            with suppress(Exception):
                return apprise.Apprise.instantiate(self.url)
        return None

    @property
    def _format(self) -> Any:
        return self._service.resolve_format("text")

    @property
    def _reads_markup(self) -> bool:
        return self._format != "text" or str(self._service.service_name) in _ALWAYS_MARKDOWN

    def _title(self, site: str, subject: str) -> str:
        # Services differ in whether a title takes escapes, so it is left nothing to escape.
        name = _MARKUP_IN_TITLE.sub(" ", site) if self._reads_markup else site
        limit = self._service.title_maxlen
        room = min(limit - len(subject) - 2, _NAME_IN_TITLE) if limit > 0 else _NAME_IN_TITLE
        return f"{printable(name).strip()[:room]}: {subject}" if room > 0 else subject[:limit]

    def _literal(self, body: str) -> str:
        """Escape what Apprise does not, which escapes a body only if it converts it."""
        if self._format == "text" and self._reads_markup:
            body = "\n".join(map(markdown_literal, body.splitlines()))
        # No escape keeps @everyone from calling everyone.
        return body.replace("@", "@\N{ZERO WIDTH SPACE}") if self._reads_markup else body


def destinations_of(site: Site | None) -> tuple[list[Destination], list[str]]:
    """Return where the site's alerts can go, and a warning for each place where they cannot."""
    own = [site.alerts.urls_env] if site and site.alerts else []
    found: dict[str, Destination] = {}
    for variable in (*own, DEFAULT_VARIABLE):
        urls = re.split(r",?\s+|,(?=\w+://)", os.environ.get(variable, ""))
        for number, url in enumerate(filter(None, urls), 1):
            found.setdefault(url, Destination(f"URL {number} of {variable}", url))
    unset = [
        f"alerts.urls_env names {variable}, which is not set; set it to one or more Apprise URLs"
        for variable in own
        if not os.environ.get(variable, "").strip()
    ]
    wrong = [
        f"{destination.label} is not an Apprise URL; correct it"
        for destination in found.values()
        if not destination.is_valid
    ]
    return [destination for destination in found.values() if destination.is_valid], unset + wrong


def call_heartbeat() -> str | None:
    """Request the heartbeat's URL, if there is one. Return what went wrong."""
    import httpx

    if not (url := os.environ.get(HEARTBEAT_VARIABLE, "").strip()):
        return None
    with _urls_unlogged():
        try:
            answer = httpx.get(url, timeout=10, follow_redirects=True)
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
            reason = type(error).__name__
        else:
            reason = "" if answer.is_success else f"status {answer.status_code}"
    return f"the call to {HEARTBEAT_VARIABLE} failed ({reason}); check the URL" if reason else None


@cache
def _digest(url: str) -> str:
    """Be slow to compute, as a password's digest should be."""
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
