"""The sentences of the notes on leaks, by code."""

_WAVE_ONLY = "Only its pressure wave shows it, and the rate is from the wave's height. "
_BY_CHANCE = "Judging by the unrelated fronts so far, chance alone would give such a signal "
_FELL = "fell faster than its drift while the line was shut in. "
_LOOKS_THE_SAME = "A valve that passes, or a drain that was opened, looks the same."

SENTENCES: dict[str, str] = {
    # Why a leak has no position.
    "unplaced_misfit": "No position: no single leak in the site file's pipes accounts for the "
    "readings. The rate is the inflow less the outflow.",
    "unplaced_bound": "No position: the readings give only a lower bound on the loss.",
    "unplaced_no_pressure": "No position: by the readings the pipe is not under pressure. Check "
    "the elevations, and whether the pressure units are gauge or absolute.",
    "unplaced_gauges_out": "No position: placing the leak needs {gauges}, which gave no usable "
    "readings while the leak ran.",
    "unplaced_no_gauges": "No position: placing the leak needs a pressure sensor at {nodes}, or "
    "else a head_m or pump_curve there in the site file.",
    "unplaced_brief": "No position: the leak ran too briefly, or while the line was at rest.",
    "unplaced_at_rest": "No position: at rest the pressure falls alike everywhere.",
    "unplaced_old": "No position: without readings from before the leak, the gauges cannot tell "
    "its place from the pipes' friction. A gauge part of the way along the line would help.",
    # How far the position can be trusted.
    "rival_place": "It may instead be on pipe {pipe}, near {position_m:,.0f} m "
    "({probability:.0%} likely).",
    "near_a_meter": "A fault of meter {meters:or} would look like a leak this close to it. Check "
    "the meter before digging.",
    "earlier_leak_here": "An earlier leak lies about here too, so this may be that leak widening.",
    "method_disagrees": "The method `{method}` points elsewhere, to pipe {pipe} near "
    "{position_m:,.0f} m: the gauges' clocks may differ, or the pipes may differ from the site "
    "file. Check both places.",
    "falls_back_on_stated_head": "While {gauges} gave no readings, the position falls back on the "
    "flows and {heads}.",
    "falls_back_on_other_sensors": "While {gauges} gave no readings, the position falls back on "
    "the other sensors.",
    "district_only": "Among loops and unmetered customers the position only points to a district. "
    "Search the pipes around the area too.",
    "slack_line": "The pressure falls to atmospheric or below, so the line may not be full. The "
    "search area is widened for that.",
    "poor_fit": "One leak fits the readings poorly: two may have opened together, or the site file "
    "may be wrong. Treat the position with caution.",
    "heads_shifted_at_onset": "The pressures shifted as the leak began, in a way that one leak "
    "does not explain: two may have opened together. Treat the position with caution.",
    "corrected_by_digs": "The position is moved by {moved_m:,.0f} m, for the uneven friction that "
    "digs on this line have shown.",
    # Its course in time.
    "withdrawn": "The latest run no longer finds it, because the readings or the site file have "
    "changed. Its row stays for its verdict, with its last figures; its end is when it was last "
    "seen.",
    "gradual_onset": "It seems to have begun gradually, so its onset is approximate.",
    "hidden_onset": "Customers or a tank hide its start, so its onset may be some hours out.",
    "onset_in_gap": "It began in a gap in the readings, from {from_at_s} to {to_at_s}.",
    "size_changed": "Its size has changed since it began.",
    "ended_by_baseline": "It ends where a new baseline begins, whose readings no longer show it.",
    "outlasts_baseline": "The baseline from {start_at_s} does not show that it had ended, so that "
    "baseline is set aside and the earlier calibration stays in force.",
    "older_than_archive": "It is older than the archive: {share:.1%} of the supply is missing from "
    "the first day on, and the meters' accuracy explains {allowed:.1%} at most. Its onset and lost "
    "mass count from the first reading. An outlet without a meter looks the same.",
    "old_leak_likelier": "By the way the loss follows pressure and flow, a leak is likelier than a "
    "faulty meter ({probability:.0%}).",
    "meter_likelier": "By the way the loss follows pressure and flow, a faulty meter is likelier "
    "than a leak ({probability:.0%}). Check the meters before digging.",
    "opens_again": "It has opened {count} times, last at {last_at_s}, like a tap. The table "
    "`leak_openings` has the times.",
    # What showed it.
    "put_down_to_meters": "As a false alarm, its imbalance is put down to {meters:or}.",
    "meter_at_range": "{meters} read the top of its range, so more may be going in.",
    "pressure_collapsed": "The line lost its pressure while at rest, with no metered flow. "
    + _LOOKS_THE_SAME,
    "also_seen_as_bound": "It also showed as a large loss that could not be placed, from "
    "{first_at_s}, as when the line is at rest or a meter is at its range.",
    "also_seen_at_rest": "It also showed as a fall in pressure while the line was at rest, from "
    "{first_at_s}.",
    "fell_at_rest": "The trapped pressure " + _FELL + _LOOKS_THE_SAME,
    "fell_in_zones": "The trapped pressure in pipes {zones} " + _FELL + _LOOKS_THE_SAME,
    "began_before_rest": "It was already running when the line was shut in, so it may be older.",
    "too_brief_for_rate": "It was too brief for its rate to be measured, but the lost mass is "
    "valid.",
    "wave_only_often": _WAVE_ONLY + _BY_CHANCE + "at most about {per_year:,g} times a year.",
    "wave_only_seldom": _WAVE_ONLY + _BY_CHANCE + "at most about once in {years:,g} years.",
    "wave_runs_on": "Without meters the leak counts as running until a wave shows that it closed, "
    "or it is marked as repaired.",
}
