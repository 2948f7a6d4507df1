"""Bring a site's blocks from store format 1, which held them in kg/s and gauge Pa.

All else of that format opens as it is, or is made again from the blocks.
"""

from contextlib import suppress
from dataclasses import replace

import polars as pl
from msgspec import structs

from leakflow.schemas.frames import conformed
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Blocks
from leakflow.schemas.units import STANDARD_GRAVITY_M_S2, UNITS
from leakflow.storage.digests import fingerprint
from leakflow.storage.manifest import Manifest, archive_settings, ingest_settings
from leakflow.storage.store import FORMAT_VERSION, SiteStore


def migrated(store: SiteStore, manifest: Manifest, site: Site) -> Manifest:
    """Store the blocks in today's format, and return a manifest that lists those."""
    if manifest.format_version == FORMAT_VERSION:
        return manifest
    sites, block_s = [site], manifest.block_s
    with suppress(ValueError):  # the site file may have been edited since the last run
        sites.append(Site.model_validate(manifest.settings))
    by_settings = {fingerprint(archive_settings(s), _conversions(s), block_s): s for s in sites}
    condensed = dict(manifest.condensed)
    for day, done in manifest.condensed.items():
        if (then := by_settings.get(done.settings)) and done.blocks and store.has(done.blocks):
            name = store.put_frame(as_measured(store.get_frame(done.blocks), then, block_s))
            condensed[day] = structs.replace(
                done, settings=ingest_settings(then, block_s), blocks=name, is_converted=True
            )
    return replace(manifest, format_version=FORMAT_VERSION, condensed=condensed)


def as_measured(blocks: pl.DataFrame, site: Site, block_s: float) -> pl.DataFrame:
    """Return blocks of format 1 with the fluid's density taken out again."""
    ratios = {n: UNITS[site.sensors[n].unit].scale / c[0] for n, c in _conversions(site).items()}
    ratio = pl.col("sensor").replace_strict(ratios, return_dtype=pl.Float64)
    known = blocks.filter(pl.col("sensor").is_in(list(ratios)))
    values = pl.col("mean", "spread", "first", "last") * ratio
    # Format 1 kept no extremes, so the mean stands in until the day is read again.
    mean, measured = pl.col("mean"), known.with_columns(values, duration_s=block_s)
    zeros = pl.col("count") * (mean == 0)
    return conformed(
        Blocks, measured.with_columns(bends="moves", peak=mean, zeros=zeros, least=mean.abs())
    )


def _conversions(site: Site) -> dict[str, tuple[float, float]]:
    """Return each sensor's scale and offset as format 1 computed them, to the last bit."""
    fluid, found = site.fluid.model_dump(), {}
    density = fluid.get("density_kg_m3") or fluid["standard_density_kg_m3"]
    for name in sorted(site.sensors):
        dimension, scale, offset = UNITS[site.sensors[name].unit]
        scale *= (density or 1.0) if dimension.endswith(("volume_flow", "head")) else 1.0
        found[name] = scale * (STANDARD_GRAVITY_M_S2 if dimension == "head" else 1.0), offset
    return found
