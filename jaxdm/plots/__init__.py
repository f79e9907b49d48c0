"""Figures of results. Each function draws on the axes `ax`, or on new ones, and returns them.

Line styles and markers repeat what the colours say, so the figures also read in greyscale.
"""

from jaxdm.plots.calibration import coverage, ranks
from jaxdm.plots.corner_plot import corner
from jaxdm.plots.ensembles import ensemble
from jaxdm.plots.exclusion import limit
from jaxdm.plots.halo_independent import eta, mass_profile
from jaxdm.plots.pages import figures
from jaxdm.plots.paper import reproduction
from jaxdm.plots.posteriors import contours
from jaxdm.plots.rankings import comparison
from jaxdm.plots.spectra import spectrum
from jaxdm.plots.speeds import fit, halos, points, study
from jaxdm.plots.study_values import histogram, scatter
from jaxdm.plots.yearly import modulation

__all__ = [
    "comparison",
    "contours",
    "corner",
    "coverage",
    "ensemble",
    "eta",
    "figures",
    "fit",
    "halos",
    "histogram",
    "limit",
    "mass_profile",
    "modulation",
    "points",
    "ranks",
    "reproduction",
    "scatter",
    "spectrum",
    "study",
]
