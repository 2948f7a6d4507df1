"""The sentences of the notes on the methods' estimates, by code. "It" is the method."""

_NEEDS_HEADS = "It needs pressure readings, a head_m or a pump_curve at two nodes"

SENTENCES: dict[str, str] = {
    # What the site lacks.
    "needs_heads": _NEEDS_HEADS + ".",
    "needs_heads_between_devices": _NEEDS_HEADS + " with no pump or valve between them.",
    "found_but_not_placed": "Until then, leaks are found and sized but not placed.",
    "needs_no_loops": "It needs a network without loops.",
    "needs_plain_line": "It needs a plain line with a meter at each end.",
    "needs_stated_heads": "It needs head_m or a pump_curve at {nodes}.",
    "needs_gauge_each_side": "It needs a pressure sensor on each side of the pipe.",
    "needs_two_full_ends": "It needs both a flow meter and a pressure sensor or fixed head at two "
    "nodes.",
    "needs_gauged_devices": "It needs a pressure sensor on each side of every pump and valve.",
    "needs_two_liquid_gauges": "It needs a liquid, and pressure readings at two nodes.",
    "needs_fast_gauges": "It needs two gauges that read every {interval_s:.2g} s or faster, on one "
    "clock.",
    "needs_one_gas_line": "It needs one line, without branches or offtakes.",
    "needs_end_gauges": "It needs a pressure sensor at each end.",
    "needs_trapped_zone": "It needs a liquid, and a gauge on pipes without a tank or customers.",
    "needs_sign_of_rest": "It needs a flow meter or a second gauge, to tell rest from flow.",
    "for_liquids": "It is for liquids.",
    "one_pipe": "The site has one pipe, so there is none to choose between.",
    "too_many_pipes": "It takes up to {most} pipes.",
    "needs_loggers": "It needs the district's pipes and some pressure loggers in the site file.",
    "no_logged_baseline": "The pressure loggers gave too few readings in the baseline; move it to "
    "a time when they were read.",
    "one_group": "The loggers cannot tell any of these pipes apart. More loggers would help.",
    "no_classifier": "No classifier was trained for this baseline.",
    "no_simulated_leaks": "The baseline has no time with flow in which every end was read and "
    "under pressure; check the gauges, elevations and units.",
    # Why it abstains on one leak.
    "needs_steady_heads": "It needs steady pressure readings at two nodes.",
    "needs_steady_flow": "It needs steady flow while the leak runs.",
    "too_few_readings": "There were too few usable readings of {sensors} while the leak ran.",
    "no_steady_loss": "Its residuals show no loss of flow.",
    "no_solution": "Its equations have no solution for these readings.",
    "lands_in_device": "It puts the leak in a pump or a valve.",
    "diverged": "The filter diverged: no single leak explains the readings.",
    "no_fronts": "No fronts from between the gauges were timed at the onset. The leak may have "
    "opened slowly.",
    "gas_baseline_too_short": "The baseline has no unbroken stretch that is long enough for the "
    "model to settle.",
    "gas_leak_too_new": "The leak has not run long enough, with all four sensors read, for the "
    "model to settle.",
    "gas_line_too_short": "On a line this short, the model would need too many time steps.",
    "gas_unsteady": "The line is not steady: it packs and unpacks at about {swing_kg_s}, "
    "beside a leak of {rate_kg_s}.",
    # What it found.
    "lienard_section": "Section {section} of {sections} has the least residual, which alone gives "
    "{distance_m:.5g} m from the inlet. T² or Q passed its limit in {share:.0%} of its blocks.",
    "knn_votes": "The {neighbours} nearest simulated leaks vote for {votes}.",
    "estimator_votes": "{estimator}, trained on simulated leaks, votes for {votes}.",
    "knn_smaller_than_learnt": "The leak is smaller than any simulated leak, so the pipe is less "
    "certain than the vote says.",
    "gas_indicator_quiet": "Its indicator has not passed its threshold.",
    "gas_indicator_passed": "Its indicator was past its threshold by {passed_at_s}.",
    "gas_means_over": "Place and rate are means over {hours:.3g} h.",
    "wave_speed_measured": "Wave speed {speed_m_s:,.0f} m/s, from {steps} pump and valve steps.",
    "wave_speed_drawn": "Wave speed {speed_m_s:,.0f} m/s, as drawn.",
}
