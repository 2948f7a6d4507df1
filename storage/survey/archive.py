"""Choose a sample of an archive's files, and gather what they hold."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

from leakflow.schemas.errors import ArchiveError, InputError
from leakflow.schemas.phrases import listed
from leakflow.schemas.site import Archive
from leakflow.schemas.survey import Survey
from leakflow.storage.archive_index import read_part
from leakflow.storage.readers import SUFFIXES
from leakflow.storage.readers.partitions import Keys, keys_in
from leakflow.storage.sources import Listing, Selection, Source, SqlTable, source_of
from leakflow.storage.sources.databases import engine_of_file
from leakflow.storage.survey.one_file import SurveyedFile, kind_of, survey_file, without_dates
from leakflow.storage.survey.sensors import list_sensors

_FILES_LOOKED_AT = 5
_MOST_KINDS_OF_FILE = 200
_FILES_FOR_DATE_ORDER = 20  # any 13 days in a row have one whose number is over 12


def survey_archive(settings: Archive) -> Survey:
    """Look at a few files, from the first to the last, and at one of each kind.

    `settings` need only say where the archive is. Of a database, a few days are read.
    """
    source, survey = _source(settings), Survey()
    listing = source.listing({})
    label = settings.path or f"${settings.url_env}"
    if not (names := [*listing.stamps]):
        if databases := [name for name in listing.skipped if engine_of_file(Path(name))]:
            raise InputError(f"{label}: {databases[0]} is a database; give that file")
        kinds = ", ".join(SUFFIXES)
        raise InputError(f"{label}: no file found; give a file, folder or glob of {kinds}")
    by_kind = {
        (kind_of(Path(name)), *without_dates(_keys(name, listing)).items()): name
        for name in names[::-1]
    }
    picked = _spread(names, _FILES_LOOKED_AT)
    picked |= {*by_kind.values()} if len(by_kind) <= _MOST_KINDS_OF_FILE else set()
    files = _survey_files(source, listing, sorted(picked), survey)
    if any(file.order_doubt for file in files) and not any(file.date_order for file in files):
        more = _spread(names, _FILES_FOR_DATE_ORDER) | {*names[:_FILES_FOR_DATE_ORDER]}
        files += _survey_files(source, listing, sorted(more - picked), survey)
        picked |= more
    if _settle_date_order(survey, files):
        order = survey.keys["time_format"]
        files = _survey_files(source, listing, sorted(picked), survey, order)
    list_sensors(files, survey)
    if not survey.units:
        nothing = f"{label}: no column of numbers beside the times; export the sensors' readings"
        raise InputError("\n".join(survey.notes) or nothing)
    if isinstance(source, SqlTable):
        table = {"table": source.settings.table, "query": source.settings.query}
        survey.keys = {key: text for key, text in table.items() if text} | survey.keys
        survey.notes += ["The sensors are those in a sample of the table.", *listing.notes]
    elif len(picked) < len(names):
        survey.notes.append(f"The sensors are those in {len(picked)} of {len(names):,} files.")
    skipped = listing.skipped[:_FILES_LOOKED_AT]
    survey.notes += [
        f"{name} was left out: leakflow does not read that kind of file." for name in skipped
    ]
    survey.notes = [*dict.fromkeys(survey.notes)]
    return survey


def _source(settings: Archive) -> Source:
    """Return the source. A database's only table need not be named."""
    source = source_of(settings, Path(), ZoneInfo("UTC"), Selection(sample=()))
    if not isinstance(source, SqlTable) or settings.table or settings.query:
        return source
    if len(tables := source.database.tables()) != 1:
        choices = listed(tables, most=30) or "none were found"
        raise InputError(f"{source.database}: choose a table with --table: {choices}")
    return replace(source, settings=settings.model_copy(update={"table": tables[0]}))


def _spread(names: Sequence[str], count: int) -> set[str]:
    """Return up to `count` names, evenly spread from the first to the last."""
    return {names[step * (len(names) - 1) // (count - 1)] for step in range(count)}


def _keys(name: str, listing: Listing) -> Keys:
    return tuple(dict(keys_in(name) + listing.keys.get(name, ())).items())


def _settle_date_order(survey: Survey, files: Sequence[SurveyedFile]) -> bool:
    """Set `time_format` to the order of day and month, if all files that prove an order agree.

    The key is set even if no file needs it yet, because a later file may be ambiguous. Return
    whether some of these files were ambiguous, and must be read again with that order.
    """
    orders = {file.date_order for file in files if file.date_order}
    doubts = [file.order_doubt for file in files if file.order_doubt]
    if len(orders) == 1:
        survey.keys["time_format"] = orders.pop()
        return bool(doubts)
    if doubts:
        survey.unsettled.add("time_format")
        survey.notes.append(f"{doubts[0]}.")
    return False


def _survey_files(
    source: Source,
    listing: Listing,
    names: Sequence[str],
    survey: Survey,
    date_order: str | None = None,
) -> list[SurveyedFile]:
    files = []
    for name in names:
        look = partial(survey_file, name, _keys(name, listing), date_order, survey)
        try:
            files.append(read_part(source, name, listing.stamps[name], look))
        except ArchiveError as error:
            survey.notes.append(str(error))
    return files
