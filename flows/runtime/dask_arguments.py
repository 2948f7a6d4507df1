"""Make a task's arguments fit to travel between Dask workers."""

from typing import Any, cast

from prefect import allow_failure


class _MayHaveFailed(cast(Any, allow_failure)):  # type: ignore[misc]
    def __getnewargs__(self) -> tuple[Any]:
        # Prefect's own is unpickled with its value inside a further tuple.
        return (self.unwrap(),)


def for_dask(argument: Any) -> Any:
    """Return a task's argument. Dask drops `allow_failure`, so a worker applies it."""
    if not isinstance(argument, allow_failure):
        return argument
    future = cast(Any, argument).unwrap().wrapped_future
    wrapped = future.client.submit(_MayHaveFailed, future)
    wrapped.task_run_id = future.task_run_id  # for the UI's graph
    return wrapped
