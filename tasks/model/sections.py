"""The models that the stages work on: the whole site, and each of its sections."""

from leakflow.schemas.sections import sections_of
from leakflow.schemas.site import Site
from leakflow.tasks.model.pipe_runs import uniform_runs
from leakflow.tasks.model.pipeline import PipelineModel, build_model


def whole_model(site: Site) -> PipelineModel:
    """Return the whole site, with each run of like pipes as one pipe."""
    return build_model(site, runs=uniform_runs(site))


def section_models(site: Site) -> list[PipelineModel]:
    """Return the same for each part of the site that has a mass balance of its own."""
    return [build_model(part, name, uniform_runs(part)) for name, part in sections_of(site)]
