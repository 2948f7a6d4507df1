"""The part of a site file that shapes one day's blocks, so that an edit rereads only its days."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from itertools import product

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.lifetimes import lifetimes, sensors_during
from leakflow.schemas.site import Site
from leakflow.storage.archive_index import ArchiveFile
from leakflow.storage.manifest import ingest_settings

# The sensors of a day, each with the number of its column names that the day needs.
_Choice = tuple[tuple[str, int], ...]


class DaySettings:
    """Each day's sensors and column names, and their digest.

    A day has only the sensors that exist on it. A renamed sensor has its names up to the last one
    that the day's files hold. A day before a change thus keeps the digest that it had.
    """

    def __init__(
        self, site: Site, block_s: float, files: Mapping[date, Sequence[ArchiveFile]]
    ) -> None:
        self._site, self._block_s, self._files = site, block_s, files
        self._lives, self._digests = lifetimes(site), dict[_Choice, str]()
        is_renamed = any(isinstance(sensor.column, tuple) for sensor in site.sensors.values())
        self._of_every_day = None if is_renamed or site.is_dated else ingest_settings(site, block_s)

    def site(self, day: date) -> Site:
        """Return the site with only what is needed to read a day that has files."""
        return self._site if self._of_every_day else self._chosen(next(self._choices(day)))

    def digest(self, day: date) -> str:
        """Return the digest for a day that has files."""
        return self._of_every_day or self._digest(next(self._choices(day)))

    def suits(self, day: date, digest: str) -> bool:
        """Return whether blocks that were made with this digest are still right for the day."""
        if self._of_every_day:
            return digest == self._of_every_day
        return digest in map(self._digest, self._choices(day))

    def _choices(self, day: date) -> Iterator[_Choice]:
        """Yield the day's sensors and column names.

        If the day's files have left the archive, its column names are unknown. Then every
        possibility is yielded.
        """
        held = {column for file in self._files.get(day, ()) for column in file.listed_columns}
        options = []
        for name in sensors_during(self._site, self._lives, *day_bounds(day, self._site.zone)):
            counts = dict(enumerate(self._site.sensors[name].columns(name), start=1))
            needed = max((count for count in counts if counts[count] in held), default=1)
            options.append([(name, n) for n in ([needed] if day in self._files else counts)])
        return product(*options)

    def _chosen(self, choice: _Choice) -> Site:
        sensors = {name: self._site.sensors[name] for name, _ in choice}
        for name, count in choice:
            if isinstance(names := sensors[name].column, tuple):
                column = names[:count] if count > 1 else None if names[0] == name else names[0]
                sensors[name] = sensors[name].model_copy(update={"column": column})
        return self._site.model_copy(update={"sensors": sensors})

    def _digest(self, choice: _Choice) -> str:
        if choice not in self._digests:
            self._digests[choice] = ingest_settings(self._chosen(choice), self._block_s)
        return self._digests[choice]
