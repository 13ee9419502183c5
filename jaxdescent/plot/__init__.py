"""Pictures of runs, surveys and benchmarks.

Every function draws on `ax` (a new figure if it is `None`) and returns the Axes. Matplotlib is
imported on first use and its settings are left alone.
"""

from jaxdescent.plot.comparison import performance_profile
from jaxdescent.plot.fits import fit, profiles
from jaxdescent.plot.runs import convergence, paths
from jaxdescent.plot.surveys import basins, waterfall

__all__ = ["basins", "convergence", "fit", "paths", "performance_profile", "profiles", "waterfall"]
