"""Will an infection die out, and when: theory, exact answers and simulation."""

from typing import TYPE_CHECKING

from abm.lazy import lazy_names

if TYPE_CHECKING:
    from odecheck.extinction.branching_process import branching
    from odecheck.extinction.dates import outbreak_by_date
    from odecheck.extinction.exact import master_equation
    from odecheck.extinction.fleming_viot import persistence
    from odecheck.extinction.local import local_fadeouts
    from odecheck.extinction.minor import minor_outbreaks
    from odecheck.extinction.splitting import rare_extinction
    from odecheck.extinction.survival import extinction_times
    from odecheck.extinction.trough import trough_fadeout

__all__ = [
    "branching",
    "extinction_times",
    "local_fadeouts",
    "master_equation",
    "minor_outbreaks",
    "outbreak_by_date",
    "persistence",
    "rare_extinction",
    "trough_fadeout",
]

__getattr__, __dir__ = lazy_names(__name__)
