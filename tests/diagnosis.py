"""Diagnose a simulated site in memory."""

from leakflow.schemas.site import Site
from leakflow.tasks.evaluation.trial import diagnose_readings
from support import START, simulated


def diagnose(table, locators=(), **scenario):
    """Return the four tables as lists of rows."""
    days = [(day.day, day.readings) for day in simulated(table, **scenario)]
    tables = diagnose_readings(Site.model_validate(table), days, locators)
    return {name: frame.to_dicts() for name, frame in tables.items()}


def hours(moment):
    """Return a time as hours into the simulation."""
    return (moment - START).total_seconds() / 3600


def estimate(tables, method, number=0):
    """Return one method's row for one leak."""
    leak_id = tables["leaks"][number]["leak_id"]
    return next(e for e in tables["estimates"] if (e["leak_id"], e["method"]) == (leak_id, method))
