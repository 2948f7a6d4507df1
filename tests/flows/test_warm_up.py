"""The kernels that are compiled ahead of a run."""

from contextlib import ExitStack

from leakflow.flows.runtime import warm_up
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.hydraulics import head_observer, leak_observer, numerics
from support.sites import leak, line_table, readings


def test_a_run_needs_no_other_version_of_them(monkeypatch):
    monkeypatch.setattr(warm_up, "WORKERS", 1)
    table = line_table()
    chain.diagnose(Site.model_validate(table), readings(table, leaks=[leak()]))
    versions = {kernel: len(kernel.signatures) for kernel in numerics._cached}
    with ExitStack() as run:
        warm_up.share_first_compilation(run)
    list(warm_up.warm_up())
    warm_up._compile_observers()
    assert min(versions[head_observer._run], versions[leak_observer._run]) > 0
    assert all(len(kernel.signatures) == count for kernel, count in versions.items() if count)
