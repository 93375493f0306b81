"""Why a fitted order would change with the units of the table, if it would."""

from collections.abc import Mapping

from ..priors.prior import Prior
from ..schema.sections import ModelSection
from .quantities import Quantities


def unit_warning(
    section: ModelSection, quantities: Quantities, priors: Mapping[str, Prior | float]
) -> str | None:
    orders, units = quantities.operator.order_names, quantities.defaults.units
    if not any(isinstance(priors[name], Prior) for name in orders):
        return None
    if section.derivative in ("caputo_fabrizio", "atangana_baleanu") or section.kernel:
        return "q depends on the unit of time: this derivative has a time scale built in."
    if units is not None:
        per_state = section.orders == "per_state"
        if not (units.absorbs_time_by_state if per_state else units.absorbs_time):
            return (
                "q depends on the unit of time: the equations have a constant with units built in."
            )
        if not units.absorbs_size:
            return "q depends on the units of the data: the equations have a size built in."
    rates = [name for name in quantities.rates if priors[name] != 0]
    if fixed := [name for name in rates if not isinstance(priors[name], Prior)]:
        return (
            f"q depends on the unit of time: you fixed {', '.join(fixed)}, and the unit of a rate "
            "changes with q. The ordinary model is not affected. To avoid this, "
            'set scaling = "rates" under [model].'
        )
    shared = [name for name in rates if name not in quantities.vary]
    if shared and set(orders) & set(quantities.vary):
        return (
            f"q depends on the unit of time: the series share {', '.join(shared)}, "
            "whose unit changes with each one's order. "
            'List it in `vary` too, or set scaling = "rates".'
        )
    return None
