"""How large a main may be. A main's models are dense, while a district's are sparse."""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING

from leakflow.schemas.sections import sections_of
from leakflow.schemas.site_changes import modelled_layout

if TYPE_CHECKING:
    from leakflow.schemas.site import Site

# Three days of a simulated main took 0.7 GB with 200 distinct pipes or 30 sensors, and 1.1 GB with
# 400 pipes or 50 sensors. That growth reaches about 3 GB at these counts, in one section.
_MOST_DISTINCT_PIPES, _MANY_SENSORS = 1000, 100
_CURE = (
    "split it at its flow meters into several site files, or list its meters in the line as "
    'measures = "flow". If it supplies streets, set kind = "district" in [detection]'
)


def size_problems(site: "Site") -> Iterator[str]:
    """Yield each way in which a main is too large to be monitored, with the cure."""
    if len(site.pipes) <= _MOST_DISTINCT_PIPES or site.is_district:
        return
    for where, part in _sections(site):
        if (count := _distinct_pipes(part)) > _MOST_DISTINCT_PIPES:
            yield (
                f"pipes: {where} has {count:,} pipes, if like pipes in series count as one, and "
                f"the limit is {_MOST_DISTINCT_PIPES:,}; {_CURE}"
            )


def size_warnings(site: "Site") -> Iterator[str]:
    """Yield a warning for each section of a main whose sensors make it slow to monitor."""
    if len(site.sensors) <= _MANY_SENSORS or site.is_district:
        return
    for where, part in _sections(site):
        if len(part.sensors) > _MANY_SENSORS:
            yield (
                f"There are {len(part.sensors)} sensors in {where}. With more than "
                f"{_MANY_SENSORS} in one mass balance, a run takes minutes and several GB of "
                f"memory. Leave some out, {_CURE}."
            )


def _sections(site: "Site") -> Iterator[tuple[str, "Site"]]:
    for name, part in sections_of(modelled_layout(site)):
        yield f"section {name}" if name else "the main", part


def _distinct_pipes(site: "Site") -> int:
    """Return the number of pipes, less the joints that the model passes over (`uniform_runs`)."""
    kinds = defaultdict(list)
    for name, pipe in site.pipes.items():
        usual = type(pipe).model_fields["friction_uncertainty"].default
        has_own_friction = pipe.friction_uncertainty != usual
        kind = pipe.diameter_m, pipe.roughness_m, pipe.wave_speed_m_s, has_own_friction and name
        kinds[pipe.from_node].append(kind)
        kinds[pipe.to_node].append(kind)
    joints = (node for node, own in kinds.items() if len(own) == 2 and own[0] == own[1])
    return len(site.pipes) - sum(not site.nodes[node].demand_m3_s for node in joints)
