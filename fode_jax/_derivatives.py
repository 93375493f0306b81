"""Define the fractional derivatives. Each is a small pytree that holds its order."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ._checks import is_concrete

Kernel = Callable[[Any, Any], Any]


def _as_order(q: Any) -> Any:
    if isinstance(q, Mapping):
        return {name: _as_order(value) for name, value in q.items()}
    if not is_concrete(q):
        return jnp.asarray(q) * 1.0
    try:
        if q is None or isinstance(q, str) or np.iscomplexobj(q):
            raise TypeError
        return np.asarray(q, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"The order must be a real number, or one for each state, not {q!r}. "
            "Write, say, Caputo(0.9) or Caputo([0.9, 0.8])."
        ) from None


def _as_pytree(function: Any, name: str) -> Any:
    """Let a plain function pass through jit; a callable pytree keeps its parameters traceable."""
    if function is None:
        return None
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}.")
    is_plain = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_plain else function


class Derivative(eqx.Module):
    """What all derivatives share: an order `q`, one for all states or one for each."""

    q: Any
    name: ClassVar[str]
    _range: ClassVar[str] = "0 < q <= 1"

    @classmethod
    def admits(cls, q: Any) -> Any:
        """Whether the derivative is defined at each order.

        Args:
            q: One order, or an array of them.

        Returns:
            True or false for each.
        """
        return (q > 0) & (q <= 1)

    def with_order(self, q: Any) -> "Derivative":
        """The same derivative at another order.

        Args:
            q: The order, which is not checked until a solve.

        Returns:
            A new derivative.
        """
        return eqx.tree_at(lambda derivative: derivative.q, self, q)

    @classmethod
    def check_order(cls, q: Any) -> None:
        """Refuse an order at which the derivative is not defined.

        Args:
            q: One order, or an array of them.

        Raises:
            ValueError: If there is one.
        """
        if not np.all(cls.admits(q)):
            bad = np.ravel(q)[~np.ravel(cls.admits(q))][0]
            hint = " For 1 < q < 2 use Caputo." if 1 < bad < 2 else ""
            raise ValueError(
                f"{cls.__name__} is defined for orders {cls._range}, "
                f"but got q = {bad:g}. Choose an order in that range.{hint}"
            )

    def __check_init__(self) -> None:
        for q in filter(is_concrete, jax.tree.leaves(self.q)):
            self.check_order(q)


def kernel_of(derivative: Derivative) -> Kernel | None:
    return getattr(derivative, "kernel", None)


def order_range(derivative: Derivative) -> str:
    return derivative._range


class Caputo(Derivative):
    """D y(t) = ∫ (t-τ)^(-q) y'(τ) dτ / Γ(1-q), with y'' and q-1 in their place for 1 < q < 2.

    Caputo (1967), Geophys. J. R. Astron. Soc. 13:529.
    """

    name: ClassVar[str] = "caputo"
    _range: ClassVar[str] = "0 < q < 2"

    def __init__(self, q: Any) -> None:
        self.q = _as_order(q)

    @classmethod
    def admits(cls, q: Any) -> Any:
        """Whether each order is above 0 and at most 2.

        Args:
            q: One order, or an array of them.

        Returns:
            True or false for each.
        """
        return (q > 0) & (q < 2)


class Conformable(Derivative):
    """D y(t) = T(t, q) y'(t): a change of clock, with no memory. Time counts from t0.

    The default kernel is T = t^(1-q), from Khalil et al. (2014), J. Comput. Appl. Math. 264:65.
    """

    kernel: Kernel | None
    name: ClassVar[str] = "conformable"

    def __init__(self, q: Any, *, kernel: Kernel | None = None) -> None:
        self.q = _as_order(q)
        self.kernel = _as_pytree(kernel, "kernel")


class Ordinary(Conformable):
    """y' itself, which spares a solve the change of clock that it would make at q = 1."""

    def __init__(self) -> None:
        self.q, self.kernel = _as_order(1.0), None


class FluxMemory(Derivative):
    """y' = a + D^(1-q) m: memory on some fluxes of a model that is otherwise ordinary.

    D^(1-q) is the Riemann-Liouville derivative. In equation text, m is what stands in `memory()`;
    a function for `solve` returns the pair (a, m). Dokoumetzidis, Magin and Macheras (2010),
    J. Pharmacokinet. Pharmacodyn. 37:507.
    """

    name: ClassVar[str] = "flux"

    def __init__(self, q: Any) -> None:
        self.q = _as_order(q)

    @property
    def places(self) -> tuple[int, ...] | None:
        """The states whose m may differ from 0, if that is known."""
        return None


class FluxMemoryOfSome(FluxMemory):
    _places: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, q: Any, places: tuple[int, ...]) -> None:
        self.q, self._places = q, places

    @property
    def places(self) -> tuple[int, ...]:
        return self._places


class NonSingular(Derivative):
    """A derivative with a bounded kernel, scaled by `normalization`: M(q), a number or 1."""

    normalization: Any

    def __init__(self, q: Any, *, normalization: Any = 1.0) -> None:
        self.q = _as_order(q)
        if callable(normalization):
            normalization = _as_pytree(normalization, "normalization")
        self.normalization = normalization

    def coefficients(self, q: Any) -> tuple[Any, Any]:
        """The weights in the integral form y = y0 + a f + b I^p f.

        Args:
            q: The order.

        Returns:
            a and b.
        """
        scale = self.normalization(q) if callable(self.normalization) else self.normalization
        return (1 - q) / scale, q / scale


class CaputoFabrizio(NonSingular):
    """D y(t) = M(q)/(1-q) ∫ exp(-q (t-τ)/(1-q)) y'(τ) dτ.

    Caputo and Fabrizio (2015), Progr. Fract. Differ. Appl. 1:73.
    """

    name: ClassVar[str] = "caputo_fabrizio"


class AtanganaBaleanu(NonSingular):
    """D y(t) = M(q)/(1-q) ∫ E_q(-q (t-τ)^q/(1-q)) y'(τ) dτ.

    Atangana and Baleanu (2016), Thermal Science 20:763.
    """

    name: ClassVar[str] = "atangana_baleanu"


class GeneralizedCaputo(Derivative):
    """D y(t) = ∫ y'(τ) / F(t-τ, q) dτ for a positive kernel F(lag, q) with 1/F integrable."""

    kernel: Kernel
    name: ClassVar[str] = "generalized_caputo"

    def __init__(self, q: Any, *, kernel: Kernel) -> None:
        self.q = _as_order(q)
        self.kernel = _as_pytree(kernel, "kernel")


BY_NAME: dict[str, type[Derivative]] = {
    kind.name: kind for kind in (Caputo, Conformable, CaputoFabrizio, AtanganaBaleanu, FluxMemory)
}
