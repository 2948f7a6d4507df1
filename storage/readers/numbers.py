"""Read text as numbers, settling the decimal mark from the whole file."""

from collections.abc import Callable, Mapping, Sequence

import polars as pl

from leakflow.schemas.errors import ArchiveError
from leakflow.schemas.site import Archive
from leakflow.schemas.units import is_unit
from leakflow.storage.readers.problems import AmbiguousFile

RowNamer = Callable[[int], str]  # names a row of data, with its file, for a message

_OTHER = {".": ",", ",": "."}
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.234 or 1,234
_TEXT = pl.col("text")
# East Asian keyboards type these characters in a full-width form, at this distance in Unicode.
_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-.,"}
_STRAY_SHARE = 0.01  # fewer cells with the other decimal mark are typing slips, and are dropped


def _spelled_with(mark: str) -> str:
    """Return the pattern of a number with this decimal mark, and any thousands separators."""
    group = f"[{_OTHER[mark]} '\u2019\xa0\u2009\u202f]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}"
    return rf"^[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?$"


def sentinels(settings: Archive) -> list[float]:
    """Return the numbers that stand for a missing reading."""
    if not settings.missing_values:
        return []
    listed = pl.Series([str(value).replace(",", ".") for value in settings.missing_values])
    return listed.cast(pl.Float64, strict=False).drop_nulls().to_list()


def is_sentinel(value: pl.Expr, listed: Sequence[float]) -> pl.Expr:
    """Compare loosely enough for a sentinel that has passed through single precision."""
    return pl.any_horizontal(False, *((value - s).abs() <= 6e-8 * abs(s) for s in listed))


def read_numbers(
    cells: Mapping[str, pl.Series], settings: Archive, separator: str | None, place: RowNamer
) -> dict[str, pl.DataFrame]:
    """Return for each column of text its `value`, and the `reason` where text gave none."""
    words = [word.strip().lower() for word in settings.missing_values if isinstance(word, str)]
    if separator in (",", None) and settings.decimal != "," and all(map(_is_plain, cells.values())):
        return {
            name: _with_reasons(
                _with_missing_words(column, words), _TEXT.cast(pl.Float64, strict=False), settings
            )
            for name, column in cells.items()
        }
    columns = {name: _classify(column, words) for name, column in cells.items()}
    evidence = {name: {mark: int(c[mark].sum()) for mark in ".,"} for name, c in columns.items()}
    in_file = {mark: sum(counts[mark] for counts in evidence.values()) for mark in ".,"}
    read = {}
    for name, column in columns.items():
        counts = evidence[name] if any(evidence[name].values()) else in_file
        mark = _decimal_mark(name, column, counts, settings.decimal, separator, place)
        read[name] = _with_reasons(column, _number(mark), settings)
        garbled = read[name]["reason"] == "unreadable number"
        if garbled.sum() > max(read[name]["value"].count(), 2) and not settings.tag:
            row = garbled.arg_true()[0]
            raise ArchiveError(
                f"{place(row)}: '{cells[name][row][:40]}' in column '{name}' is not a number, nor "
                "are most others; export plain numbers, or list it in archive.missing_values"
            )
    return read


def without_unit(cells: pl.Series) -> tuple[pl.Series, str | None]:
    """Return the cells without the unit that nearly every number carries, and that unit.

    A number with another unit stays unreadable: a dashboard may switch between kPa and MPa.
    """
    sample = cells.gather_every(max(1, len(cells) // 1000))
    sample = sample.filter(sample.str.contains(r"^[-+]?[.,]?\d"))
    units = sample.str.extract(
        r"\d\s*((?:[\p{L}°%][^\s\d]|[^\s\d\WeE]|[°%])[^\s]*(?: ?[CF])?)$"
    ).drop_nulls()
    if 2 * len(units) <= len(sample) or not (is_unit(unit := units.mode()[0]) or unit == "%"):
        return cells, None
    return cells.str.strip_suffix(unit).str.strip_chars_end(), str(unit)


def _is_plain(cells: pl.Series) -> bool:
    """Whether it has only words and numbers with a point, which need no slow pattern."""
    others = cells.filter(cells.cast(pl.Float64, strict=False).is_null())
    return not others.str.contains(r"\d").any()


def _with_missing_words(cells: pl.Series, words: Sequence[str]) -> pl.DataFrame:
    is_listed = _TEXT.str.to_lowercase().is_in(words) if words else pl.lit(False)
    return cells.to_frame("text").with_columns(listed=is_listed)


def _classify(cells: pl.Series, words: Sequence[str]) -> pl.DataFrame:
    """Return the text, and under each mark whether the cell can only be read with that one."""
    text, frame = _TEXT, _with_missing_words(cells, words)
    if cells.str.contains("[\uff10-\uff19]").any():
        frame = frame.with_columns(text.str.replace_many(_FULL_WIDTH))
    if cells.str.contains("^['(=]|\u2212|-$").any():
        plain = text.str.replace(r"^'|^=\"(.*)\"$", "$1").str.replace(r"^\((\d.*)\)$", "-$1")
        plain = plain.str.replace(r"^(\d.*)-$", "-$1")
        frame = frame.with_columns(plain.str.replace_all("\u2212", "-", literal=True))
    fits = {mark: text.str.contains(_spelled_with(mark)) & ~pl.col("listed") for mark in ".,"}
    frame = frame.with_columns(fit.alias(f"fits{mark}") for mark, fit in fits.items())
    return frame.with_columns(
        (pl.col(f"fits{mark}") & ~pl.col(f"fits{other}")).alias(mark)
        for mark, other in _OTHER.items()
    )


def _decimal_mark(
    name: str,
    column: pl.DataFrame,
    counts: Mapping[str, int],
    chosen: str | None,
    separator: str | None,
    place: RowNamer,
) -> str:
    """Return a column's decimal mark, or raise ArchiveError if it is in doubt.

    `counts` has, for each mark, the number of cells that can only be read with that mark.
    `chosen` is `archive.decimal`.
    """
    text = column["text"]

    def example(rows: pl.Series) -> str:
        row = rows.arg_true()[0]
        return f"{place(row)}: '{text[row]}' in column '{name}'"

    either = text.str.contains(_EITHER)
    if separator is None and not column[","].any() and not text.str.contains(",").any():
        return "."  # the number cells of a workbook have no locale
    if any(counts.values()):
        mark = chosen or max(counts, key=counts.__getitem__)
        other = _OTHER[mark]
        is_mixed = counts[other] > _STRAY_SHARE * counts[mark]
        if is_mixed and column[other].any():
            cause = f"{example(column[other])} has '{other}' as its decimal mark"
            if not counts[mark]:
                raise AmbiguousFile(cause, f'set archive.decimal = "{other}", or leave it out')
            raise ArchiveError(f"{cause}, and others have '{mark}'; export it with one of them")
        # A few cells typed as 9,8 must not turn a column of 9.839 into thousands.
        grouped = (either & text.str.contains(other, literal=True)).sum()
        is_outvoted = not chosen and grouped > counts[mark]
        if not ((is_mixed and either.any()) or is_outvoted):
            return mark
    elif chosen or not either.any():
        return chosen or "."
    else:
        # The column has only whole numbers and cells like 1.002. If 998 occurs too, the mark may
        # separate thousands. If 1002 occurs, it does not.
        mark = text.filter(either)[0][-4]
        is_usual = mark == ("," if separator == ";" else ".")
        is_single = not text.str.contains(_OTHER[mark], literal=True).any()
        may_group = text.str.contains(r"^-?[1-9]\d\d$").any() and separator != ","
        if is_single and (text.str.contains(r"^\d{4,}$").any() or (is_usual and not may_group)):
            return str(mark)
    raise AmbiguousFile(
        f"{example(either)} may have a decimal mark or a thousands separator",
        'set archive.decimal = "." or ","',
    )


def _number(mark: str) -> pl.Expr:
    digits = _TEXT.str.replace_all(rf"[^-+\deE{mark}]", "").str.replace(mark, ".", literal=True)
    return pl.when(pl.col(f"fits{mark}")).then(digits.cast(pl.Float64, strict=False))


def _with_reasons(column: pl.DataFrame, number: pl.Expr, settings: Archive) -> pl.DataFrame:
    text, value, listed = _TEXT, pl.col("value"), sentinels(settings)
    reason = (
        pl.when(pl.col("listed") | is_sentinel(value, listed))
        .then(pl.lit("sentinel"))
        .when(text.is_null() | value.is_finite())
        .then(None)
        .when(text.str.contains(r"^[-+<>]?[.,]?\d"))
        .then(pl.lit("unreadable number"))
        .otherwise(pl.lit("status word"))
    )
    return (
        column.with_columns(value=number)
        .with_columns(reason=reason)
        .select(pl.when(pl.col("reason").is_null()).then(value).alias("value"), "reason")
    )
