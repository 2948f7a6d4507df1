"""The sentences of the warnings on a baseline's uncalibrated balance, by code."""

_BEYOND = ", and their `accuracy` explains {allowed:.1%} at most. "
_BILLS = "The bills and the meters explain {allowed:.1%} at most. "

SENTENCES: dict[str, str] = {
    "in_section": "Section {section}:",
    "baseline_loses": "In the baseline the meters show {share:.1%} of the supply going missing"
    + _BEYOND
    + "The baseline is declared leak-free, so this is taken as the meters' error. It may be an old "
    "leak, or an outlet without a meter.",
    "baseline_gains": "In the baseline the meters show {share:.1%} more going out than in"
    + _BEYOND
    + "Check the meters, and that every inlet has one. Such an error can hide an old leak.",
    "first_day_loses": "On the first day the meters show {share:.1%} of the supply going missing"
    + _BEYOND
    + "That is a leak older than the archive, or a faulty meter. A run says which is likelier.",
    "loss_stops_at_rest": "On the first day the meters show {share:.1%} of the supply going missing"
    + _BEYOND
    + "The loss stops while the line rests under pressure, so it is taken as a meter's error. A "
    "leak below the inlet meter's cut-off looks the same.",
    "more_than_billed": "In the baseline {share:.1%} of the supply is neither metered nor billed. "
    + _BILLS
    + "It is taken as the customers' draw, but may be old leaks. Check `demand_m3_s`.",
    "less_than_billed": "In the baseline the billed demand exceeds what is left for the customers, "
    "by {share:.1%} of the supply. " + _BILLS + "Check `demand_m3_s`.",
}
