"""Read a TOML file into a validated model, with errors that name the key and the cure."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from leakflow.schemas.errors import InputError, suggest

_Model = TypeVar("_Model", bound=BaseModel)


def load_toml(path: Path, model: type[_Model]) -> _Model:
    """Return the file's content as `model`, or raise InputError listing all that is wrong."""
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give the path of a TOML file") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}; mend that line") from None
    try:
        return model.model_validate(content)
    except ValidationError as invalid:
        schema = model.model_json_schema()
        problems = [_explain(error, schema) for error in invalid.errors()]
        raise InputError("\n".join(f"{path}: {problem}" for problem in problems)) from None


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
    wanted = error["msg"].replace("Input should", "it should", 1)
    if error["type"] in ("model_type", "dict_type", "model_attributes_type"):
        wanted = "it should be a table of keys"
    return f"{key}: found {str(error['input'])[:60]!r}, but {wanted[0].lower()}{wanted[1:]}"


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
