"""What a run did, for the terminal and for Prefect's UI."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

from leakflow.schemas.errors import LeakflowError
from leakflow.schemas.phrases import counted

_MARKUP = re.compile(r"[\\`*_\[\]<>#|~&$@]|^[-+=]|(?<=\d)[.)](?= |$)|:(?=//)|(?<=www)\.")


@dataclass(frozen=True)
class SiteOutcome:
    """What a run did for one site."""

    site: str
    days_diagnosed: int = 0
    summary: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()
    trained: bool = False  # by the training flow
    trials: int = 0  # simulated by the evaluation flow
    tests: int = 0  # valve tests that were new or had changed
    alerts_owed: int = 0  # that did not reach a destination
    warnings: tuple[str, ...] = ()  # the lines of the summary that are passed on to the report

    def with_warnings(self, lines: Sequence[str]) -> "SiteOutcome":
        """Return the outcome with more warnings. A site that failed has them among its errors."""
        if not self.summary:
            return replace(self, errors=(*self.errors, *lines))
        return replace(self, summary=(*self.summary, *lines), warnings=(*self.warnings, *lines))


class RunFailed(LeakflowError):
    """Some site or day failed. The others finished, and `outcomes` covers all."""

    def __init__(self, outcomes: Sequence[SiteOutcome]) -> None:
        super().__init__("\n".join(error for outcome in outcomes for error in outcome.errors))
        self.outcomes = list(outcomes)


def printable(text: str) -> str:
    """Return the text without characters that a terminal would act on."""
    return "".join(character if character.isprintable() else " " for character in text)


def headline(outcome: SiteOutcome) -> str:
    """Return what was done for a site, in a few words."""
    if not outcome.summary:
        return "FAILED, not assessed"
    if outcome.tests:
        return f"{counted(outcome.tests, 'valve test')} diagnosed"
    if outcome.trials:
        return counted(outcome.trials, "simulated trial")
    if outcome.days_diagnosed:
        return f"{counted(outcome.days_diagnosed, 'day')} diagnosed"
    return "trained" if outcome.trained else "up to date"


def print_outcomes(outcomes: Sequence[SiteOutcome]) -> None:
    """Print each site's summary, and its errors on standard error."""
    for outcome in outcomes:
        print(f"{printable(outcome.site)}: {headline(outcome)}")
        for line in outcome.summary:
            print(f"  {printable(line)}")
        for error in outcome.errors:
            print(f"error: {printable(outcome.site)}: {printable(error)}", file=sys.stderr)
    sys.stdout.flush()


def as_markdown(title: str, outcomes: Sequence[SiteOutcome]) -> str:
    """Return a page with leaks first, then failures, on which users' text stays text."""

    def urgency(outcome: SiteOutcome) -> list[bool]:
        leaks, blind = (
            any(line.startswith(word) for line in outcome.summary)
            for word in ("LEAK", "NOT ASSESSED")
        )
        return [not leaks, not outcome.errors, not blind]

    lines = [f"# {markdown_literal(title)}"]
    for outcome in sorted(outcomes, key=urgency):
        lines += ["", f"## {markdown_literal(outcome.site)}: {headline(outcome)}", ""]
        lines += [f"- {markdown_literal(line)}" for line in outcome.summary]
        lines += [f"- **Error:** {markdown_literal(error)}" for error in outcome.errors]
    return "\n".join(lines) + "\n"


def markdown_literal(text: str) -> str:
    """Return one line of text as Markdown that shows it unchanged."""
    return _MARKUP.sub(r"\\\g<0>", printable(text).strip())
