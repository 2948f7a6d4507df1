"""Diagnose a simulated site in memory."""

from leakflow.schemas.site import Site
from leakflow.tasks import chain
from support.sites import START, readings


def diagnose(table, methods=(), **scenario):
    """Return the tables as lists of rows."""
    tables = chain.diagnose(
        Site.model_validate(table), readings(table, **scenario), methods=methods
    )
    return {name: frame.to_dicts() for name, frame in tables.items()}


def diagnose_readings(table, frame, methods=()):
    """Return the tables for readings of one's own."""
    return chain.diagnose(Site.model_validate(table), frame, methods=methods)


def hours(moment):
    """Return a time as hours into the simulation."""
    return (moment - START).total_seconds() / 3600


def estimate(tables, method, number=0):
    """Return one method's row for one leak."""
    leak_id = tables["leaks"][number]["leak_id"]
    return next(e for e in tables["estimates"] if (e["leak_id"], e["method"]) == (leak_id, method))
