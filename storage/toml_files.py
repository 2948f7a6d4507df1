"""Read a TOML file into a validated model, with errors that name the key and the cure."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from leakflow.schemas.errors import InputError, suggest
from leakflow.schemas.routes import READS_ROUTE_FILES
from leakflow.schemas.site import Site
from leakflow.storage.encodings import encoding_of
from leakflow.storage.site_routes import with_routes

_Model = TypeVar("_Model", bound=BaseModel)

_MOST_BYTES = 10_000_000
_PATH_KEYS = ("path", "site", "trace", "reference", "route", "file")
_NUMBER = re.compile(r"[-+]?\d[\d.]{0,20}([eE][-+]?\d{1,3})?")
_BACKSLASH_CURE = "between double quotes a backslash starts an escape; write paths with /"


def load_toml(path: Path, model: type[_Model]) -> _Model:
    """Return the file's content as `model`, or raise InputError listing all that is wrong."""
    content = _parse(path, _read_text(path))
    try:
        loaded = model.model_validate(content, context=READS_ROUTE_FILES)
    except ValidationError as invalid:
        schema = model.model_json_schema()
        problems = [_explain(error, schema) for error in invalid.errors()]
        raise InputError("\n".join(f"{path}: {problem}" for problem in problems)) from None
    return cast(_Model, with_routes(loaded, path)) if isinstance(loaded, Site) else loaded


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give the path of a TOML file") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path}: over {_MOST_BYTES:,} bytes; give the path of a TOML file")
    encoding = encoding_of(data)
    refusal = InputError(f"{path}: not UTF-8 text; save it as UTF-8")
    if encoding == "cp1252" and not _looks_western(re.sub(rb"(?m)(^|\s)#.*", b"", data)):
        raise refusal
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        raise refusal from None
    return re.sub(r"\r+\n?", "\n", text.removeprefix("\ufeff").rstrip("\x1a"))


def _looks_western(data: bytes) -> bool:
    """Whether text that is not UTF-8 is likely to be in Windows-1252.

    Other scripts show as runs of high bytes. Damaged UTF-8 still has some valid characters.
    """
    return not re.search(rb"[\x80-\xff]{3}", data) and data.decode(errors="ignore").isascii()


def _parse(path: Path, text: str) -> dict[str, Any]:
    # "archive\new" is valid TOML, but holds a line break where a folder was meant.
    keys = "|".join(_PATH_KEYS)
    start = r"(?m)^(?:[^#\n]*[{,])?[ \t]*"  # of a line, or of a key in an inline table
    escaped = rf'{start}(?:archive\.)?(?:{keys})[ \t]*=[ \t]*"(?:[^"\\\n]|\\\\)*\\[bfnrt]'
    if found := re.search(escaped, text):
        number = text.count("\n", 0, found.end()) + 1
        raise InputError(f"{path}: line {number}: {_BACKSLASH_CURE}")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: brackets are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1 if at else -1]
        raise InputError(f"{path}: not valid TOML: {error}; {_cure(line)}") from None


def _cure(line: str) -> str:
    if re.search(r'"[^"]*\\', line):
        return _BACKSLASH_CURE
    if re.search("[\u2018-\u201f]", line):
        return 'replace the curly quotation marks with straight ones (")'
    if "\xa0" in line:
        return "replace the non-breaking spaces on that line with plain ones"
    if re.search(r"=\s*-?\d+,\d", line):
        return "write numbers with a decimal point and no thousands separator"
    return "mend that line"


def _explain(error: ErrorDetails, schema: dict[str, Any]) -> str:
    location, keys = _walk(schema, error["loc"])
    key = ".".join(f"[{part + 1}]" if isinstance(part, int) else part for part in location)
    key = key.replace(".[", "[")
    if error["type"] == "extra_forbidden":
        return f"{key}: unknown key; {suggest(str(location[-1]), keys)}"
    if error["type"] == "missing":
        return f"{key}: missing; add it"
    if error["type"] in ("union_tag_invalid", "union_tag_not_found"):
        kinds = error["ctx"].get("expected_tags", "the kinds in the manual")
        return f"{key}.kind: missing or unknown; use one of {kinds}"
    if error["type"] == "value_error":
        reason = str(error["ctx"]["error"])
        return f"{key}: {reason}" if key else reason
    if error["type"] == "string_too_short":
        return f"{key}: empty; fill it in"
    is_quoted_number = isinstance(error["input"], str) and _NUMBER.fullmatch(error["input"])
    if is_quoted_number and error["type"] in ("float_type", "int_type"):
        return f'{key}: "{error["input"]}" is text; write the number without quotation marks'
    wanted = error["msg"].replace("Input should", "it should", 1)
    if error["type"] in ("model_type", "dict_type", "model_attributes_type"):
        wanted = "it should be a table of keys"
    given = str(error["input"])
    found = "a URL" if "://" in given else repr(given[:60])  # a URL may hold a password
    return f"{key}: found {found}, but {wanted[0].lower()}{wanted[1:]}"


def _walk(
    schema: dict[str, Any], location: Sequence[int | str]
) -> tuple[list[int | str], list[str]]:
    """Return an error's location as the file has it, and the keys that its table may hold."""

    def resolved(node: dict[str, Any]) -> dict[str, Any]:
        node = node.get("anyOf", [node])[0]
        return dict(schema["$defs"][node["$ref"].rpartition("/")[2]]) if "$ref" in node else node

    node, path, keys = schema, [], []
    for part in location:
        if chosen := node.get("discriminator", {}).get("mapping", {}).get(part):
            node = resolved({"$ref": chosen})  # pydantic names the table's kind; the file does not
            continue
        path.append(part)
        keys = list(node.get("properties", {}))
        inner = node.get("properties", {}).get(part) or node.get("items")
        node = resolved(inner or node.get("additionalProperties") or {})
    return path, keys
