"""The sentences of the notes on days, by code."""

SENTENCES: dict[str, str] = {
    # What happened on the day.
    "works": "Works from {start_at_s} to {end_at_s}{what}.",
    "lost_in_works": "{lost_kg} is booked as lost in works.",
    "blind_works": "Time in works is not assessed.",
    "blind_new_meter": "A meter was calibrated in its first hours.",
    "unreadable": "{error}",
    "before_baseline": "Before the baseline.",
    "no_readings": "No readings.",
    "partly_assessed": "A leak would have been noticed during only {share:.1%} of the day.",
    "sections_unassessed": "Sections not assessed in full: {sections}.",
    # Why some of it was not assessed.
    "partly_recorded": "The archive has no readings for {share:.0%} of the day.",
    "baseline_begins": "The baseline begins only at {start_at_s}.",
    "during_sensor_fault": "There was a sensor fault ({kind}) of {sensors}.",
    "during_not_full": "The line was not full.",
    "during_unexplained": "The readings disagreed in a way that no leak or known fault explains.",
    "blind_unmetered": "Not every flow had a usable reading.",
    "blind_noisy": "The flows are too noisy to show a leak of `assessed_leak_share`.",
    "blind_new_flows": "The flows were unlike any that the baseline saw. If that is to last, add a "
    "baseline that covers them.",
    "blind_unsteady": "The flows were unsteady, or a meter was outside its range.",
    "blind_low_pressure": "The pressure was so low that a leak would have lost little.",
    "blind_at_rest": "The line was at rest, and no gauge showed it holding its pressure.",
    "blind_unmodelled": "The balance changed too often to be followed, or the model of the pipes "
    "had no solution for the readings.",
    "blind_without_balance": "Without a mass balance, the line is assessed only while it is shut "
    "in under pressure, or by fast gauges.",
}
