"""Bayesian fits of fractional-order models to tables of data."""

import lazy_loader

# The public names are in __init__.pyi. Loading them on use keeps JAX out of `fode data`.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
