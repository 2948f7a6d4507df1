"""Run a site's folder through the stages, without Prefect."""

from leakflow.flows import stages
from leakflow.flows.job import Request, check_sites, prepare
from leakflow.storage.store import Store


def run(folder, out="out", **asked):
    store, request = Store(folder / out), Request(**asked)
    [(path, site)] = check_sites([folder / "site.toml"], store).items()
    store.create()
    job = prepare(path, site, store)
    return stages.diagnose(job, request, stages.condense_days(job, job.days_to_condense(request)))


def table(folder, name, out="out"):
    return Store(folder / out).read_table(name)
