"""The models that the stages work on: the whole site, and each of its sections."""

from dataclasses import replace

from leakflow.schemas.sections import sections_of
from leakflow.schemas.site import Site
from leakflow.schemas.site_changes import modelled_layout
from leakflow.tasks.model.pipe_runs import uniform_runs
from leakflow.tasks.model.pipeline import PipelineModel, build_model
from leakflow.tasks.model.timeline import build_timeline


def whole_model(site: Site) -> PipelineModel:
    """Return the whole site, with each run of like pipes as one pipe."""
    return _model_of(modelled_layout(site), None, site)


def section_models(site: Site) -> list[PipelineModel]:
    """Return the same for each part of the site that has a mass balance of its own."""
    return [_model_of(part, name, site) for name, part in sections_of(modelled_layout(site))]


def _model_of(part: Site, section: str | None, declared: Site) -> PipelineModel:
    model = build_model(part, section, uniform_runs(part))
    return replace(model, timeline=build_timeline(declared, model.sensors, model.run_of_pipe))
