"""Draw figures of the results. Each function draws on `ax`, or on new axes, and returns the axes.

Within one figure, an order keeps its colour from panel to panel, and so does an equilibrium.
"""

from ._axes import save
from ._bifurcations import (
    bifurcation_curves,
    bifurcation_diagram,
    branches,
    eigenvalues,
    successive_maxima,
)
from ._regions import basins, reproduction_map, stability_map
from ._runs import equilibria, phase_portrait, time_series
from ._sensitivity import correlations, elasticities, elasticity_bars, indices
from ._structure import by_group, dispersion, snapshot, space_time

__all__ = [
    "basins",
    "bifurcation_curves",
    "bifurcation_diagram",
    "branches",
    "by_group",
    "correlations",
    "dispersion",
    "eigenvalues",
    "elasticities",
    "elasticity_bars",
    "equilibria",
    "indices",
    "phase_portrait",
    "reproduction_map",
    "save",
    "snapshot",
    "space_time",
    "stability_map",
    "successive_maxima",
    "time_series",
]
