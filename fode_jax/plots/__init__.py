"""Figures. Each function draws on `ax`, or on new axes, and returns the axes."""

from ._bifurcations import bifurcation_diagram, branches, eigenvalues
from ._regions import basins, stability_map
from ._runs import phase_portrait, time_series
from ._sensitivity import correlations, elasticities, indices

__all__ = [
    "basins",
    "bifurcation_diagram",
    "branches",
    "correlations",
    "eigenvalues",
    "elasticities",
    "indices",
    "phase_portrait",
    "stability_map",
    "time_series",
]
