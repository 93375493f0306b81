"""Turing's analysis: which waves grow on a uniform equilibrium of a model in space.

A small wave of wavenumber k obeys a linear equation, whose matrix is the Jacobian with -k² in place
of each laplacian. It grows if an eigenvalue breaks Matignon's condition, |arg λ| > qπ/2.
"""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy import optimize

from ..._derivatives import Derivative
from ..._support.names import require_known
from ..._support.precision import in_float64
from ...models._binding import checked_params, checked_start, scaled_params
from ...models._definition import delays, structured, uses, written
from ...models._expression import ENTRY, LAPLACIAN, OF_VECTORS, PRODUCT, TIME
from ...models._model import Model
from ...models._structure import End, Grid
from ...models._syntax import Call
from . import stability
from .equilibrium import Equilibrium
from .survey import Scope, survey

# Wavenumbers are searched over this many decades each way from where diffusion matches reaction.
_DECADES, _POINTS = 4, 801
_NOT_UNIFORM = (
    "A Turing analysis needs equations that are the same in every cell and at all times, with "
    "closed or periodic ends and no delay. "
)


def _uniform_rates(model: Model, squared: Any, y: Any, params: Mapping[str, Any]) -> Any:
    """At a uniform state, with the derivative that a wave of this `squared` wavenumber has."""
    function = structured(model)
    assert function is not None

    def of_vectors(node: Call, arguments: Sequence[Any]) -> Any:
        value, mean = arguments[0], jax.lax.stop_gradient(arguments[0])
        if node.function == LAPLACIAN:
            return -squared * (value - mean)
        return function.structure.size * jnp.where(squared > 0, mean, value)

    values = {**params, **dict(zip(function.written, y, strict=True)), OF_VECTORS: of_vectors}
    return jnp.stack(
        [jnp.asarray(equation(values), float) for equation in function.written.values()]
    )


@functools.lru_cache(maxsize=8)
def _well_mixed(model: Model, parameters: tuple[str, ...]) -> Model:
    def rates(_: Any, y: Any, params: Mapping[str, Any]) -> Any:
        return _uniform_rates(model, 0.0, y, params)

    return Model(rates, list(written(model)), parameters, name=model.name)


@functools.partial(jax.jit, static_argnums=0)
def _jacobians(model: Model, wavenumbers: Any, y: Any, params: Mapping[str, Any]) -> Any:
    def one(k: Any) -> Any:
        return jax.jacfwd(functools.partial(_uniform_rates, model, k**2))(y, params)

    return jax.vmap(one)(wavenumbers)


def _grid_of(model: Model) -> tuple[Grid, list[tuple[End, End]]]:
    """With its ends. A model that has no uniform equilibria is refused."""
    function = structured(model)
    if function is None or not isinstance(grid := function.structure, Grid):
        raise ValueError(
            "A Turing analysis needs a line or a rectangle, as in space=(0, 10, 200). For groups "
            "and patches, `equilibria` gives the stability."
        )
    names = {name for equation in function.written.values() for name in equation.names}
    ends = {end for own in grid.ends.values() for pair in own for end in pair}
    if found := sorted(names & {TIME, *function.positions, *model.covariates}):
        raise ValueError(f"{_NOT_UNIFORM}These use {found[0]}.")
    own_ends = [grid.ends_of(state) for state in function.vectors]
    if delays(model) or uses(model, ENTRY, PRODUCT) or not all(isinstance(x, str) for x in ends):
        raise ValueError(f"{_NOT_UNIFORM}Simulate this model instead.")
    if any(own != own_ends[0] for own in own_ends):
        raise ValueError("A Turing analysis needs the same ends for every state.")
    return grid, own_ends[0]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Turing:
    """The waves on one uniform equilibrium. `fj.turing` makes it.

    Attributes:
        equilibrium: Of the model without diffusion, with one number for each state.
    """

    model: Model
    derivative: Derivative
    params: Mapping[str, float]
    scaling: str
    equilibrium: Equilibrium
    _y0: Any

    def __repr__(self) -> str:
        return f"Turing({self.equilibrium.label}, is_turing={self.is_turing}, bands={self.bands})"

    @in_float64
    def _spectrum(self, wavenumbers: Any) -> tuple[np.ndarray, float]:
        """The eigenvalues for each wavenumber, and the Caputo order that they are judged at."""
        function, at = structured(self.model), self.equilibrium
        assert function is not None
        # A single number has no waves.
        fields = np.flatnonzero([state in function.vectors for state in function.written])
        matrices = np.asarray(_jacobians(self.model, np.atleast_1d(wavenumbers), at.y, at.params))
        if not np.isfinite(matrices).all():
            raise ValueError(f"The equations have no derivative at the equilibrium {at.label}.")
        systems = [
            stability.effective_system(x[np.ix_(fields, fields)], self.derivative) for x in matrices
        ]
        return np.linalg.eigvals([matrix for matrix, _ in systems]), float(systems[0][1][0])

    def _excess(self, wavenumbers: Any) -> np.ndarray:
        """How far the worst eigenvalue lies inside the unstable sector. It is Re λ at q = 1."""
        values, q = self._spectrum(wavenumbers)
        angles = np.clip(q * np.pi / 2 - np.abs(np.angle(values)), -np.pi / 2, np.pi / 2)
        return np.max(np.abs(values) * np.sin(angles), axis=1)

    @functools.cached_property
    def _searched(self) -> tuple[np.ndarray, np.ndarray]:
        """Wavenumbers, with each peak of the excess among them, and the excess at each."""
        slow, unit = (
            np.abs(self._spectrum(0.0)[0]).max(),
            np.abs(self._spectrum(1e6)[0]).max() / 1e12,
        )
        middle = np.sqrt(slow / unit) if slow > 0 and unit > 0 else 1.0
        ks = middle * np.logspace(-_DECADES, _DECADES, _POINTS)
        excess = self._excess(ks)
        rises = np.diff(excess) > 1e-12 * slow
        peaks = [
            optimize.minimize_scalar(
                lambda k: -self._excess(k)[0],
                bounds=ks[[i, i + 2]],
                options={"xatol": 1e-9 * ks[i]},
            )
            for i in np.flatnonzero(rises[:-1] & ~rises[1:])
        ]
        ks, excess = np.r_[ks, [x.x for x in peaks]], np.r_[excess, [-x.fun for x in peaks]]
        return np.sort(ks), excess[np.argsort(ks)]

    def dispersion(self, wavenumbers: Any = None) -> xr.Dataset:
        """The dispersion relation.

        Args:
            wavenumbers: 2π over each wavelength. By default they cover the unstable bands.

        Returns:
            By `wavenumber`: the `eigenvalues`; the `critical_order`, above which that wave grows;
            whether it is `unstable`; and its `growth`, the rate Re λ^(1/q) of its exponential
            growth. With memory a stable wave fades like a power of time, so its `growth` is 0.
        """
        if wavenumbers is None:
            ks, excess = self._searched
            ends = [x for band in self.bands for x in band if 0 < x < np.inf]
            peaks = ks[1:-1][(excess[1:-1] > excess[:-2]) & (excess[1:-1] > excess[2:])]
            wavenumbers = np.linspace(
                0, 1.5 * max(ends or 2 * peaks, default=ks[len(ks) // 2]), 301
            )
        ks = np.atleast_1d(np.asarray(wavenumbers, float))
        values, q = self._spectrum(ks)
        values, grows = np.sort_complex(values)[:, ::-1], self._excess(ks) > 0
        rates = np.where((stability.angles(values) < q) | (q == 1), (values ** (1 / q)).real, 0)
        found = {
            "critical_order": [stability.critical_order(own) for own in values],
            "unstable": grows,
            "growth": rates.max(axis=1),
        }
        variables: dict[str, Any] = {name: ("wavenumber", x) for name, x in found.items()}
        variables["eigenvalues"] = (("wavenumber", "eigenvalue"), values)
        return xr.Dataset(variables, {"wavenumber": ks}, {"order": q})

    @functools.cached_property
    def bands(self) -> list[tuple[float, float]]:
        """The least and the greatest wavenumber of each band of waves that grow."""
        ks, excess = self._searched
        edges = [
            optimize.brentq(lambda k: self._excess(k)[0], ks[i], ks[i + 1], xtol=1e-13 * ks[i])
            for i in np.flatnonzero(np.diff(excess > 0))
        ]
        edges = [0.0] * int(excess[0] > 0) + edges + [np.inf] * int(excess[-1] > 0)
        return list(zip(edges[::2], edges[1::2], strict=True))

    @property
    def is_turing(self) -> bool:
        """Whether it is stable without diffusion, and unstable with it."""
        return bool(self.bands) and self.equilibrium.stability(self.derivative) == stability.STABLE

    @property
    def modes(self) -> xr.Dataset:
        """The `dispersion` of the growing waves that fit into the space, the fastest first.

        With none, no pattern forms there. `half_waves` has how many lie along each axis.
        """
        (grid, ends), counts = _grid_of(self.model), []
        for (_, _, cells), (end, _) in zip(grid.axes, ends, strict=True):
            counts.append(range(0, cells, 2 if end == "periodic" else 1))
        waves = np.array(list(itertools.product(*counts))[1:])
        ks = np.linalg.norm(np.pi * waves / [high - low for low, high, _ in grid.axes], axis=1)
        found = self.dispersion(ks).assign(half_waves=(("wavenumber", "axis"), waves))
        order = np.argsort(-found["growth"].values, kind="stable")
        return found.isel(wavenumber=order[found["unstable"].values[order]])

    def threshold(self, parameter: str, low: float, high: float) -> float:
        """The value of a parameter at which a band of growing waves appears.

        Args:
            parameter: Its name. The equilibrium is followed as it changes.
            low: A value on one side of the threshold.
            high: A value on the other side.

        Returns:
            The value.

        Raises:
            ValueError: If no threshold lies between those, or if the equilibrium turns unstable
                without diffusion first.
        """
        require_known("parameter", [parameter], self.params)

        def at(value: float) -> Turing:
            params = {**self.params, parameter: value}
            return _analysis(
                self.model, self.derivative, params, self.scaling, self._y0, self.equilibrium
            )

        def worst(value: float) -> float:
            return float(at(value)._searched[1].max())  # noqa: SLF001 - another of this class

        if (worst(low) > 0) == (grows := worst(high) > 0):
            raise ValueError(
                f"Waves {'grow' if grows else 'fade'} at both {parameter} = {low:g} and {high:g}. "
                "Give a value on each side of the threshold."
            )
        found = float(optimize.brentq(worst, low, high, xtol=1e-12 * abs(high - low)))
        if not at(found + 1e-6 * (high - low) * (1 if grows else -1)).is_turing:
            raise ValueError(
                f"At {parameter} = {found:.8g} the equilibrium turns unstable even without "
                "diffusion, so that is no Turing threshold."
            )
        return found


def _chosen(points: Sequence[Equilibrium], derivative: Derivative, near: Any) -> Equilibrium:
    if not points:
        raise ValueError("No uniform equilibrium was found at these values.")
    if near is not None:
        return min(
            points,
            key=lambda at: np.sum(np.abs(at.y - near) / (np.abs(at.y) + np.abs(near) + 1e-300)),
        )
    most = max(np.count_nonzero(at.y) for at in points)
    fullest = [at for at in points if np.count_nonzero(at.y) == most]
    best = [at for at in fullest if at.stability(derivative) == stability.STABLE] or fullest
    if len(best) > 1 or not best[0].pinned:
        places = " and ".join(str(at.y.round(6).tolist()) for at in best)
        raise ValueError(
            f"There are several uniform equilibria, such as {places}. Choose one with y0."
        )
    return best[0]


def _analysis(
    model: Model,
    derivative: Derivative,
    params: Mapping[str, Any],
    scaling: str,
    y0: Any,
    followed: Equilibrium | None = None,
) -> Turing:
    params = checked_params(model, params, None)
    held = getattr(model.function, "arrays", None) or ()
    if fields := [*held, *(name for name, value in params.items() if np.ndim(value))]:
        raise ValueError(f"{_NOT_UNIFORM}Give {fields[0]} as a single number.")
    effective = scaled_params(model, params, derivative.q, scaling)
    plain = _well_mixed(model, tuple(effective))
    near = None if y0 is None else np.asarray(checked_start(plain, y0, None), float)
    scope = Scope(y0, nearby=() if followed is None else [followed.y])
    points = survey(plain, effective, None, "none", scope).points
    if followed is not None:
        points, near = [at for at in points if at.name == followed.name], followed.y
    return Turing(model, derivative, params, scaling, _chosen(points, derivative, near), y0)


@in_float64
def turing(
    model: Model,
    derivative: Derivative,
    params: Mapping[str, float] | None = None,
    *,
    y0: Any = None,
    scenario: str | None = None,
    scaling: str = "none",
) -> Turing:
    """Find which waves grow on a uniform equilibrium of a model on a line or a rectangle.

    Args:
        model: With `space`, and the same equations in every cell.
        derivative: With one order for all the states.
        params: Single numbers. They override those of the `scenario`.
        y0: One number for each state, which picks the nearest equilibrium and sets any conserved
            total. By default it is the one with the most states present.
        scenario: The name of one of the model's.
        scaling: As in `Model.simulate`.

    Returns:
        The dispersion relation, the unstable bands and the thresholds.

    Raises:
        ValueError: If the model is not uniform, or has no single such equilibrium.
    """
    _grid_of(model)
    if not isinstance(derivative, Derivative):
        raise TypeError(f"Give a derivative such as fj.Caputo(0.9), not {derivative!r}.")
    if isinstance(derivative.q, Mapping) or np.size(derivative.q) != 1:
        raise ValueError("A Turing analysis needs one order for all the states.")
    derivative.check_order(derivative.q)
    stability.require_whole_states(derivative)
    return _analysis(model, derivative, checked_params(model, params, scenario), scaling, y0)
