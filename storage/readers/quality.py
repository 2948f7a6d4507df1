"""Which values of a quality column mean good."""

import re
from collections.abc import Sequence

from leakflow.schemas.site import Archive

_GOOD_WORD = re.compile(r"(good|ok|valid|normal)\b|good[_a-z]", re.IGNORECASE)
_BAD_WORD = re.compile(r"bad|uncertain|questionable|invalid|fail|suspect", re.IGNORECASE)
_TRUTH = {  # with the words that spreadsheets write in German, French and Spanish
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero"), 1),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso"), 0),
}
_OPC_DA_GOOD = range(192, 256)
_WINCC_GOOD = range(128, 256)  # OPC DA leaves 128 to 191 unused; WinCC takes them from PROFIBUS PA
_OPC_UA_NOT_GOOD = 1 << 30  # OPC UA's codes from here up are uncertain or bad

# What a flag's name says of a reading for which the flag is set.
_NAMES_BAD = re.compile(
    r"bad|questionable|invalid|suspect|uncertain|substituted|error|err|faulty?|fail(ed|ure)?|stale"
    r"|missing|outlier|flagged|rejected|excluded?|unreliable|estimated|frozen|offline"
)
_NAMES_GOOD = re.compile(r"good|valid|ok|healthy|reliable|online")
_NAMES_QUALITY = re.compile(r"qual(ity)?|validity|status|q|calidad")
_SAYS_NOTHING = {"flag", "bit", "value", "data", "reading", "quality", "status", "sensor"}


def _code(quality: str) -> int | None:
    try:
        return int(quality, 16) if quality.lower().startswith("0x") else int(float(quality))
    except (ValueError, OverflowError):
        return None


def _words(column: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", column)]


def set_means_good(column: str) -> bool | None:
    """Return what a flag's name says of a reading for which it is true, if the name tells.

    Only the last telling word counts, because a sensor's name may stand before it.

    >>> [set_means_good(name) for name in ("Questionable", "FT1_isValid", "not_ok_flag", "Flag")]
    [False, True, False, None]
    """
    *before, last = [word for word in _words(column) if word not in _SAYS_NOTHING] or [""]
    last = re.sub(r"^(is|has)", "", last)
    if not (_NAMES_GOOD.fullmatch(last) or _NAMES_BAD.fullmatch(last)):
        return None
    return bool(_NAMES_GOOD.fullmatch(last)) != (before[-1:] in (["not"], ["no"]))


def good_among(qualities: Sequence[str], settings: Archive, column: str) -> tuple[str, ...] | None:
    """Return the flags, words or codes that mean good in a column; None if that is unclear.

    Zero is bad in OPC DA and good in OPC UA, so other codes in the file must say which it is.
    """
    codes = {quality: code for quality in qualities if (code := _code(quality)) is not None}
    flags = {quality: _TRUTH[quality.lower()] for quality in qualities if quality.lower() in _TRUTH}
    if settings.good_quality:
        listed = {str(good).lower() for good in settings.good_quality}
        listed |= {str(_TRUTH[word]) for word in listed & {"true", "false"}}
        numbers = codes | flags
        return tuple(q for q in qualities if q.lower() in listed or str(numbers.get(q)) in listed)
    good = [quality for quality in qualities if _GOOD_WORD.match(quality)]
    meaning = set_means_good(column)
    if meaning is not None and {*codes.values()} <= {-1, 0, 1}:  # Access stores true as -1
        flags, codes = flags | codes, {}
    if flags and not (codes or good):
        if meaning is None and not any(map(_NAMES_QUALITY.fullmatch, _words(column)[-1:])):
            return None
        # A column that is simply named Quality or Status is true for a good reading.
        is_plain = meaning is not None or all(len(flag) > 1 for flag in flags)
        wanted = meaning is not False
        return tuple(q for q, flag in flags.items() if bool(flag) == wanted) if is_plain else None
    if meaning is not None:
        good += [quality for quality, flag in flags.items() if bool(flag) == meaning]
    if any(not 0 <= code < _OPC_UA_NOT_GOOD for code in codes.values()):
        return (*good, *(q for q, code in codes.items() if 0 <= code < _OPC_UA_NOT_GOOD))
    # Wonderware's own scale has 133 and no 128, and there 0 is good. So 133 alone settles nothing.
    if any(code in _OPC_DA_GOOD or code == _WINCC_GOOD.start for code in codes.values()):
        good += [quality for quality, code in codes.items() if code in _WINCC_GOOD]
    return tuple(good) if good or all(map(_BAD_WORD.match, qualities)) else None
