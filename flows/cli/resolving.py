"""Record the operator's verdict on a leak. It needs only the store."""

import math
import time
from dataclasses import replace

from leakflow.schemas.errors import InputError, suggest
from leakflow.schemas.phrases import listed
from leakflow.schemas.resolution import Resolution
from leakflow.schemas.verdict import Verdict
from leakflow.storage.manifest import load_manifest, publish
from leakflow.storage.resolutions import add_resolution, load_resolutions
from leakflow.storage.store import Store


def resolve(
    out: str,
    leak_id: str,
    verdict: Verdict,
    *,
    pipe: str | None = None,
    position_m: float | None = None,
    note: str | None = None,
) -> Resolution:
    """Store a verdict and show it in `leaks`. The site's next run takes it into the model.

    A position or note given earlier stays, unless a new one or a false alarm replaces it.
    """
    store = Store.at(out)
    leaks = {row["leak_id"]: row for row in store.read_table("leaks").to_dicts()}
    if (leak := leaks.get(leak_id)) is None:
        cure = suggest(leak_id, leaks) if leaks else "it has no leaks; check --out"
        raise InputError(f"{out}: no leak has the id '{leak_id}'; {cure}")
    if verdict == "false-alarm" and (position_m is not None or pipe):
        raise InputError("a false alarm has no place; leave out --position-m and --pipe")
    if pipe and position_m is None:
        raise InputError("--pipe needs --position-m, the distance from that pipe's 'from' node")
    site = store.site(leak["site"])
    with site.writing():
        manifest = load_manifest(site)
        resolution = Resolution(
            leak_id,
            leak["detected_at"].timestamp(),
            verdict,
            round(time.time()),
            note=note,
            section=leak.get("section"),
        )
        if earlier := {r.leak_id: r for r in load_resolutions(site)}.get(leak_id):
            resolution = replace(resolution, note=earlier.note if note is None else note)
            if verdict != "false-alarm":
                resolution = replace(resolution, pipe=earlier.pipe, position_m=earlier.position_m)
        if position_m is not None:
            pipes = {name: drawn["length_m"] for name, drawn in manifest.settings["pipes"].items()}
            resolution = replace(
                resolution,
                pipe=_checked_pipe(pipe or leak["pipe"], position_m, pipes),
                position_m=position_m,
            )
        add_resolution(site, resolution)
        publish(site, manifest)
    return resolution


def _checked_pipe(pipe: str | None, position_m: float, lengths_m: dict[str, float]) -> str:
    """Return the pipe that the position is on, or raise InputError."""
    if not lengths_m:
        raise InputError("--position-m: the site has no pipes; describe the place in --note")
    if pipe is None and len(lengths_m) > 1:
        raise InputError(
            "--position-m: the leak has no pipe yet; "
            f"add --pipe with one of {listed(lengths_m, most=30)}"
        )
    pipe = pipe or next(iter(lengths_m))
    if pipe not in lengths_m:
        raise InputError(f"--pipe: the site has no pipe '{pipe}'; {suggest(pipe, lengths_m)}")
    if not (math.isfinite(position_m) and 0 <= position_m <= lengths_m[pipe]):
        raise InputError(
            f"--position-m: pipe {pipe} runs from 0 to {lengths_m[pipe]:g} m; "
            "give the distance from its 'from' node, or another --pipe"
        )
    return pipe
