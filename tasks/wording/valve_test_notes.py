"""The sentences of the notes on valve tests, by code."""

SENTENCES: dict[str, str] = {
    # What was done with the recording. A `record` is "trace" or "reference".
    "surge_sensors_left_out": (
        "The readings of {sensors} were left out, because they are missing or frozen."
    ),
    "closure_at_other_time": "The closure shows at {closure_s:.3f} s, not at valve.closes_at_s.",
    "record_ends": "The {record} is too short: it ends {after_s:.3g} s after the closure begins.",
    "record_has_gap": "The {record} has a gap {after_s:.3g} s after the closure begins.",
    "record_reaches_vapour_pressure": (
        "The {record} reaches vapour pressure {after_s:.3g} s after the closure begins."
    ),
    "record_used_in_part": "Only the part before that time was used.",
    "farthest_echo_is_later": "The farthest echo needs {needed_s:.3g} s.",
    # Doubts about the test and about the files that describe it.
    "trace_too_slow_for_pipes": (
        "The trace is sampled too slowly to tell a leak on {pipes:or} from one on the next pipe."
    ),
    "head_before_closure_differs": (
        "Before the closure the head is {difference_m:.3g} m from the model's; "
        "check head_m, the elevations and the sensor's unit."
    ),
    "no_flow_assumed": "No flow was assumed at {nodes}; a draw there looks like a leak.",
    # The result.
    "trace_fits_poorly": (
        "The model fits the trace poorly, so leaks may be missed, misplaced or unreal; "
        "check the site file's pipes and the closure."
    ),
    "echo_fits_other_pipe": "Pipe {pipe} at {position_m:,.1f} m fits about as well.",
    "length_not_assessed": "Not assessed: {share:.0%} of the length.",
    "pipe_not_assessed": "That includes {share:.0%} of {pipe}.",
}
