"""Plots on Matplotlib. Each draws on given axes, or on new ones, and returns them.

Users get `__all__`. Workspaces draw their figures with the parts that are imported here.
"""

from batjax.plot._calibration import calibration
from batjax.plot._chains import autocorrelation, trace
from batjax.plot._corner import corner
from batjax.plot._distributions import cdf, pdf, pmf, pp, qq
from batjax.plot._frequentist import cls, impacts, statistic
from batjax.plot._frequentist import draw_cls as draw_cls
from batjax.plot._frequentist import draw_pulls as draw_pulls
from batjax.plot._frequentist import draw_ranking as draw_ranking
from batjax.plot._frequentist import listing_size as listing_size
from batjax.plot._frequentist import name_rows as name_rows
from batjax.plot._marginals import marginal
from batjax.plot.fits import contour, fit, profile, pulls

__all__ = [
    "autocorrelation",
    "calibration",
    "cdf",
    "cls",
    "contour",
    "corner",
    "fit",
    "impacts",
    "marginal",
    "pdf",
    "pmf",
    "pp",
    "profile",
    "pulls",
    "qq",
    "statistic",
    "trace",
]
