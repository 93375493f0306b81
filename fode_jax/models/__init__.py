"""Look up the models of the catalogue by name."""

from .._support.names import require_known as _require_known
from ._basic import BASIC as _BASIC
from ._model import Model
from ._published import PUBLISHED as _PUBLISHED

__all__ = ["get", "names"]

_CATALOGUE = {model.name: model for model in (*_BASIC, *_PUBLISHED)}


def names() -> tuple[str, ...]:
    """List the catalogue.

    Returns:
        The names of its models.
    """
    return tuple(_CATALOGUE)


def get(name: str) -> Model:
    """Look up a model of the catalogue.

    Args:
        name: One of `names()`.

    Returns:
        The model.

    Raises:
        ValueError: If there is none of that name.

    Examples:
        >>> fj.models.get("logistic").states
        ('N',)
    """
    _require_known("model", [name], _CATALOGUE)
    return _CATALOGUE[name]
