"""Bad-channel detection on the raw data, before any stage sees it.

No paper is followed. Unless a comment derives it, each threshold was chosen by judgement. The tests
check them on simulated faults, and that nothing is marked in simulated bursts, movement and
phantoms, or in healthy Cerca, FIL, KIT and QuSpin recordings. The only real fault among them
is the clipping of one QuSpin sensor on a bench.
"""

from .inspector import Inspector
from .settings import HealthSettings

__all__ = ["HealthSettings", "Inspector"]
