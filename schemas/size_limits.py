"""How large a main may be. A main's models are dense, while a district's are sparse."""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING

from leakflow.schemas.sections import sections_of
from leakflow.schemas.site_changes import modelled_layout

if TYPE_CHECKING:
    from leakflow.schemas.site import Site

# Three days of a simulated main took 0.7 GB with 200 distinct pipes or 30 sensors, and 1.1 GB with
# 400 pipes or 50 sensors. The limits are where that growth reaches about 3 GB. They are by section.
_MOST_DISTINCT_PIPES, _MOST_SENSORS = 1000, 100


def size_problems(site: "Site") -> Iterator[str]:
    """Yield each way in which a main is too large to be monitored, with the cure."""
    is_small = len(site.pipes) <= _MOST_DISTINCT_PIPES and len(site.sensors) <= _MOST_SENSORS
    if is_small or site.is_district:
        return
    cure = (
        "split it at its flow meters into several site files, or list its meters in the line as "
        'measures = "flow". If it supplies streets, set kind = "district" in [detection]'
    )
    for name, part in sections_of(modelled_layout(site)):
        where = f"section {name}" if name else "the main"
        if (count := _distinct_pipes(part)) > _MOST_DISTINCT_PIPES:
            yield (
                f"pipes: {where} has {count:,} pipes, if like pipes in series count as one, and "
                f"the limit is {_MOST_DISTINCT_PIPES:,}; {cure}"
            )
        if len(part.sensors) > _MOST_SENSORS:
            yield (
                f"sensors: {where} has {len(part.sensors)}, and the limit for one mass balance is "
                f"{_MOST_SENSORS}; leave some out, {cure}"
            )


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
