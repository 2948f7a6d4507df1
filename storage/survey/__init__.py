"""Look into an archive that has no site file yet, for `leakflow init`."""

from leakflow.storage.survey.archive import survey_archive

__all__ = ["survey_archive"]
