"""The sentences of the notes on a district, by code."""

_LOOKS_ALIKE = "A new large customer, or an inlet meter that reads high, looks the same."

SENTENCES: dict[str, str] = {
    # The baseline.
    "loggers_silent": "The pressure loggers gave too few readings in it, so only the inflow is "
    "watched.",
    # What showed a leak.
    "district_burst": "The inflow rose suddenly, far above what the customers draw at that time "
    "of day. Fire fighting or flushing looks the same.",
    "district_rise": "The inflow has stayed above the customers' usual demand for days. "
    + _LOOKS_ALIKE,
    "district_pressure": "The pressure loggers show that the extra water leaves at one place.",
    # Its place.
    "unplaced_no_loggers": "No position: to place a leak, the site file must list the district's "
    "pipes and some pressure loggers.",
    "unplaced_loggers_out": "No position: the pressure loggers had too few usable readings around "
    "its onset.",
    "unplaced_too_faint": "No position: the leak changes the pressures too little, and could be on "
    "{share:.0%} of the pipes. More loggers would help.",
    "district_search_area": "The position is only the likeliest point. Listen along the whole "
    "search area.",
    # Faults and days.
    "logger_shifted": "This logger's readings stepped while those of the other loggers did not. "
    "Its later readings are corrected for the step.",
    "network_changed": "The pressures changed in a way that no leak or single logger explains, as "
    "when a valve is moved. The new pressures are taken as normal.",
    "blind_learning_demand": "The customers' demand is not known until a week has been recorded.",
    "blind_after_change": "A meter or the network has changed, or readings have been missing for "
    "weeks. Two days must be recorded before a rise of the inflow can be seen.",
    "blind_erratic_demand": "The customers' demand varies so much that a lasting loss of "
    "{share:.0%} of the supply could go unnoticed.",
}
