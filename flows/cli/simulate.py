"""`simulate`."""

from pathlib import Path

from leakflow.flows.cli.common import shell_word
from leakflow.flows.runtime.outcome import printable


def simulate(
    site: Path, /, *, out: Path, scenario: Path | None = None, seed: int | None = None
) -> int:
    """Write a simulated archive of a site, a site file that reads it, and its truth.

    Parameters
    ----------
    site
        The site file.
    out
        The folder to write in. Nothing in it is ever replaced.
    scenario
        A scenario file. By default, three days with one leak; for a district, four weeks.
    seed
        Replaces the scenario's seed.
    """
    from leakflow.flows.cli.simulation import simulate_site

    site_file, simulated = simulate_site(site, out, scenario, seed)
    print(f"Simulated {simulated.duration_h:g} h in {simulated.mode} mode, seed {simulated.seed}.")
    for leak in simulated.leaks:
        place = f" on pipe {printable(leak.pipe)}, at {leak.position_m:,.0f} m" if leak.pipe else ""
        print(f"  A leak of {leak.rate_kg_s:g} kg/s{place}, from hour {leak.start_h:g}.")
    print(f"The truth is in {out / 'truth'}.")
    print(f"`leakflow backfill {shell_word(site_file)}` diagnoses the archive.")
    return 0
