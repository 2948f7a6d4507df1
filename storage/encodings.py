"""The encoding of a text file, as far as its bytes tell."""

import codecs
from collections.abc import Iterable

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins as UTF-16's mark does
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "gb18030", "cp932", "cp949", "cp950", "cp850", "cp852", "cp866", "mac-roman"),
)


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark gives, or the zero bytes of UTF-16."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > min(len(data), 400) / 4 + min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def likely_encoding(data: bytes, names: Iterable[str] = ()) -> str:
    """Return UTF-8 if it fits, else the code page that spells most `names`, else Windows-1252."""
    try:
        data.isascii() or data.decode()
    except UnicodeDecodeError:
        telling = [name.casefold() for name in names if not name.isascii()]

        def spelled(encoding: str) -> int:
            head = data[:200_000].decode(encoding, "replace").casefold()
            return sum(name in head for name in telling)

        return max(_CODE_PAGES, key=spelled) if telling else _CODE_PAGES[0]
    return "utf-8"


def encoding_of(data: bytes, code_page: str | None = None) -> str:
    """Return a whole file's encoding. The user's `code_page` is for text that is not Unicode."""
    if marked := marked_encoding(data):
        return marked
    likely = likely_encoding(data)
    return likely if likely == "utf-8" else code_page or likely
