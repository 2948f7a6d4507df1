"""The sentences of the notes on sensor faults, by code. "It" is the sensor."""

_CORRECTED = " Later readings are corrected for it."
_MOVED = (
    " the other meters'. Its readings are moved to match. Check the inlet's clock too, because the "
    "readings show only the difference."
)

SENTENCES: dict[str, str] = {
    # A screen's code is the kind of its fault.
    "missing": "No readings, while other sensors recorded.",
    "frozen": "The reading did not move.",
    "dropout": "It read zero while the other sensors read as usual. A break right beside it "
    "would look the same.",
    "interpolated": "The readings lie on a straight line, so they were interpolated, not measured.",
    "impossible": "Its readings were more than the pipes could carry or withstand.",
    "implausible": "The reading is not possible for this fluid: check the unit and the probe. "
    "The line is watched without this probe, so small leaks may be missed.",
    "at_range": "It read the top of its range, so the true value was that or more.",
    "under_cut_off": "It read zero while the other meters showed a flow too small for it.",
    "unsigned": "It read a reversed flow as a forward one. Its sign is restored.",
    "reversed": "It reads backward, as if it had been refitted the wrong way round. "
    "Its sign is restored.",
    "wrapped": "It read far too much while the flow stopped or ran backward, as a register does "
    "that cannot hold a negative number. A break right beside it would look the same.",
    "not_full": "The line was drained and is not assessed until it is full again.",
    "unexplained": "The readings disagree in a way that no leak or known fault explains. "
    "Check the meters and the loggers' clocks. Assessment resumes when they are stable.",
    "heads_unexplained": "The pressures changed in a way that no leak or single gauge explains. "
    "Leaks are still detected, but their places are less certain.",
    "clock_ahead": "This logger's clock is {offset:.0f} {unit} ahead of" + _MOVED,
    "clock_behind": "This logger's clock is {offset:.0f} {unit} behind" + _MOVED,
    "balance_moved": "The meters' balance has moved by {size_kg_s:+}." + _CORRECTED,
    "head_moved": "The head loss changed, but no flow was lost. A throttled valve would look the "
    "same." + _CORRECTED,
    "likely_successor": "{sensor} has had no readings since {silent_at_s}, and '{other}', which "
    "the site file does not name, starts at {begun_at_s}. If the tag was renamed, give {sensor} "
    "`column = {columns}`. If the instrument was replaced, give {sensor} `until = {until}`, and "
    "add the sensor {other} with `since = {since}`.",
}
