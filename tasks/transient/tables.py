"""A valve test's diagnosis as its rows of the published tables."""

from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.frames import Estimates, Leaks, ValveSignals, ValveTests, frame_of
from leakflow.schemas.notes import Note, note
from leakflow.schemas.site import Site
from leakflow.schemas.valve_test import ValveTest
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.sensors import fluid_of
from leakflow.tasks.transient.diagnose import ValveDiagnosis
from leakflow.tasks.transient.screening import Screened, is_heard
from leakflow.tasks.wording.notes import word_notes

# A test is clear only if this share of the length was assessed. Engineering judgement: no test sees
# the last metres before a reservoir.
_CLEAR_SHARE = 0.95


def valve_test_tables(
    test: ValveTest, site: Site, screened: Screened, diagnosis: ValveDiagnosis
) -> dict[str, pl.DataFrame]:
    """Return the test's part of each table."""
    test_id, density_kg_m3 = test.test_id(site), fluid_of(site).density_kg_m3
    assessed = _assessed(screened, diagnosis)
    share = min(float(np.average(assessed, weights=diagnosis.grid_length_m)), 1.0)
    notes = [*screened.notes, *_unassessed(site, diagnosis, assessed, share)]
    notes += [note("trace_fits_poorly")] * diagnosis.is_poor_fit
    leaks, estimates = [], []
    for number, leak in enumerate(diagnosis.leaks, 1):
        rivals = [note("echo_fits_other_pipe", **_at(rival, site)) for rival in leak.rivals]
        leaks.append(
            {
                "site": site.name,
                "leak_id": f"{test_id}-leak{number}",
                "detected_at": test.moment(site),
                **_at(leak.place, site),
                "position_low_m": leak.low_m,
                "position_high_m": leak.high_m,
                "rate_kg_s": leak.rate_m3_s * density_kg_m3,
                "method": "transient",
                "note": word_notes([*rivals, *notes], site),
            }
        )
        estimates.append(leaks[-1] | {"note": word_notes(rivals, site)})
    is_clear = share >= _CLEAR_SHARE and not diagnosis.is_poor_fit
    detectable_kg_s = density_kg_m3 * diagnosis.detectable_m3_s[assessed > 0]
    row = {
        **_heading(test, site),
        "status": "leak" if leaks else "clear" if is_clear else "not_assessed",
        "leaks": len(leaks),
        "assessed_share": share,
        "smallest_detectable_kg_s": float(np.median(detectable_kg_s)) if share else None,
        "used_from_s": screened.start_s,
        "used_to_s": screened.start_s + screened.model.step_s * (screened.model.step_count - 1),
        "note": word_notes(notes, site),
    }
    signals = [
        {
            "site": site.name,
            "test_id": test_id,
            "sensor": sensor,
            "time_s": screened.start_s + time_s,
            "measured_m": diagnosis.measured_signal_m[step, column],
            "fitted_m": diagnosis.fitted_signal_m[step, column],
        }
        for column, sensor in enumerate(screened.sensors)
        for step, time_s in enumerate(diagnosis.time_s)
    ]
    return {
        "leaks": frame_of(Leaks, (leak | {"rate_is_lower_bound": False} for leak in leaks)),
        "estimates": frame_of(Estimates, estimates),
        "valve_tests": frame_of(ValveTests, [row]),
        "valve_signals": frame_of(ValveSignals, signals),
    }


def failed_test_tables(test: ValveTest, site: Site, reason: str) -> dict[str, pl.DataFrame]:
    """Return the part of each table for a test that could not be used."""
    row = {**_heading(test, site), "status": "failed", "assessed_share": 0.0, "note": reason}
    return {
        "leaks": Leaks.create_empty(),
        "estimates": Estimates.create_empty(),
        "valve_tests": frame_of(ValveTests, [row]),
        "valve_signals": ValveSignals.create_empty(),
    }


def _heading(test: ValveTest, site: Site) -> dict[str, Any]:
    return {
        "site": site.name,
        "test_id": test.test_id(site),
        "taken_at": test.moment(site),
        "valve_node": test.valve.node,
        "has_reference": test.reference is not None,
    }


def _at(place: Place, site: Site) -> dict[str, Any]:
    name = list(site.pipes)[place.pipe]
    return {"pipe": name, "position_m": place.fraction * site.pipes[name].length_m}


def _assessed(screened: Screened, diagnosis: ValveDiagnosis) -> Floats:
    """Return 1 for each place where a leak as large as the valve's flow would have shown."""
    pipe, model = diagnosis.grid_pipe, screened.model
    before = np.arange(len(pipe)) - np.searchsorted(pipe, pipe)
    fraction = (before + 0.5) / np.bincount(pipe)[pipe]
    return is_heard(model, pipe, fraction) * (diagnosis.detectable_m3_s <= model.flow_before_m3_s)


def _unassessed(
    site: Site, diagnosis: ValveDiagnosis, assessed: Floats, share: float
) -> list[Note]:
    """Return notes on the length that was not assessed, in all and by pipe."""
    missed = 1 - np.bincount(diagnosis.grid_pipe, assessed) / np.bincount(diagnosis.grid_pipe)
    pipes = [
        note("pipe_not_assessed", share=part, pipe=name)
        for name, part in zip(site.pipes, missed, strict=True)
        if part > 1 - _CLEAR_SHARE
    ]
    return [note("length_not_assessed", share=1 - share), *pipes] if pipes else []
