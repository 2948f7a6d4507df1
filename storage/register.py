"""The register of the ids that a site's leaks have been given."""

from contextlib import suppress
from datetime import date

import polars as pl

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.errors import StoreError
from leakflow.schemas.frames import conformed
from leakflow.schemas.stages import LeakRegister
from leakflow.storage.plan import SitePlan


def stored_register(plan: SitePlan) -> pl.DataFrame | None:
    """Return the register that the last run left.

    If the register is damaged, or an earlier release kept none, it is rebuilt from `leaks`.
    """
    before, store = plan.before, plan.store
    if before.register and store.has(before.register):
        return store.get_frame(before.register)
    if "leaks" in before.tables:
        with suppress(StoreError):  # the run makes the table again
            leaks = store.get_frame(before.tables["leaks"]).drop_nulls("onset")  # no valve tests
            last_end = day_bounds(max(before.assessed, default=date(1970, 1, 1)), plan.site.zone)[1]
            return conformed(
                LeakRegister, leaks.with_columns(seen_until=pl.col("ended_at").fill_null(last_end))
            )
    return None
