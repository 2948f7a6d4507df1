"""Whole-file writes that either happen or do not."""

import os
import uuid
from pathlib import Path


def write_atomically(path: Path, content: bytes, scratch: Path) -> None:
    """Replace `path`. The draft is made in `scratch`, where no reader of tables will meet it."""
    scratch.mkdir(parents=True, exist_ok=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = scratch / uuid.uuid4().hex
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
