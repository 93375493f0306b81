"""The posterior density of a study, over one unconstrained vector."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro

import fode_jax as fj

from .._study.setup import Setup
from .parameters import Parameters
from .simulation import Simulated, Simulator, row_intervals

Options = Mapping[str, Any]


class Evaluation(NamedTuple):
    log_density: Any  # minus infinity where the solve fails
    quantities: dict[str, Any]
    fitted: dict[str, Any]  # the mean of each observation
    pointwise: dict[str, Any]  # and its log likelihood
    simulated: Any  # a `Simulated`


class Posterior:
    """`extra_times` are simulated after the table's own, for figures."""

    def __init__(self, setup: Setup, extra_times: Any = (), precise: bool = False) -> None:
        self.setup = setup
        self.parameters = Parameters(setup)
        self.data = {o.name: o.values for o in setup.observations}
        extra = np.asarray(extra_times, float)
        # Each refinement of the tolerance also refines the quadrature of an incidence.
        fineness = max(round(-np.log10(setup.study.solver.rtol)) - 3, 1) * (2 if precise else 1)
        self.simulator = Simulator(
            setup,
            np.r_[setup.times, extra],
            np.r_[row_intervals(setup), extra - setup.spacing],
            fineness=fineness,
        )

    def fitted(self, simulated: Simulated) -> dict[str, Any]:
        times = self.setup.times
        return {
            o.name: simulated.means[o.name][o.groups, np.searchsorted(times, o.times)]
            for o in self.setup.observations
        }

    def __call__(
        self,
        z: Any,
        options: Options,
        *,
        data: Mapping[str, Any] | None = None,
        until: Any = None,
        ordinary: Any = False,
    ) -> Evaluation:
        """Evaluate at `z`, for other `data` or only those `until` a time, or with q set to 1."""
        draws, log_density = self.parameters.constrain(z)
        quantities = self.parameters.quantities(draws, ordinary)
        values = self.parameters.by_group(quantities)
        simulated = self.simulator(values, options, None if self.setup.scheme else until)
        fitted, pointwise = self.fitted(simulated), {}
        for o in self.setup.observations:
            observed, mean = (data or self.data)[o.name], fitted[o.name]
            counted = True if until is None else o.times <= until
            law = o.distribution(jnp.where(counted, mean, 1), values, observed)
            pointwise[o.name] = jnp.where(counted, law.log_prob(observed), 0)
            log_density += jnp.sum(pointwise[o.name])
        log_density = jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)
        return Evaluation(log_density, quantities, fitted, pointwise, simulated)

    def controlled(self) -> dict[str, Any]:
        """Options for the study's own solver, where no mesh has been chosen."""
        setup, solver = self.setup, self.setup.study.solver
        if setup.scheme:
            return {"method": setup.scheme}
        # Gradients pay for every step allowed, so allow what these data could resolve.
        needed = 64 + 3 * len(setup.times) + 16 * len(self.simulator.breaks)
        steps = solver.max_steps or int(needed * max(1e-4 / solver.rtol, 1) ** (1 / 6))
        if setup.operator.kind is fj.GeneralizedCaputo:
            steps = solver.max_steps or min(steps, 96 + 16 * len(self.simulator.breaks))
        method = fj.Collocation(stages=6, smallest_step=1e-12)
        return {"rtol": solver.rtol, "method": method, "max_steps": steps}

    def precise(self) -> dict[str, Any]:
        """Options for a solver whose error is far below the study's."""
        rtol = min(max(self.setup.study.solver.rtol / 1000, 1e-11), 1e-7)
        steps = 256 + 8 * self.controlled().get("max_steps", 512)
        if self.setup.operator.kind is fj.GeneralizedCaputo:
            steps = min(steps // 4, 4096)
        return {"rtol": rtol, "max_steps": steps}

    def as_fitted(self) -> dict[str, Any]:
        """Options for the model that was fitted: a fixed-step scheme is part of it."""
        return self.controlled() if self.setup.scheme else self.precise()

    def numpyro_model(self) -> Callable[..., None]:
        def model(observe: bool = True, mesh: fj.Mesh | None = None) -> None:
            draws = {
                site.name: numpyro.sample(
                    site.name,
                    site.prior.distribution().expand(site.shape).to_event(len(site.shape)),
                )
                for site in self.parameters.sites
            }
            quantities = self.parameters.quantities(draws)
            for name in [name for name in quantities if name not in draws]:
                numpyro.deterministic(name, quantities[name])
            values = self.parameters.by_group(quantities)
            fitted = self.fitted(
                self.simulator(values, {"mesh": mesh} if mesh else self.controlled())
            )
            for o in self.setup.observations:
                # NUTS rejects the NaN of a failed solve.
                law = o.distribution(fitted[o.name], values, o.values)
                name = f"{o.name}_observed" if o.name in {**draws, **quantities} else o.name
                numpyro.sample(name, law, obs=o.values if observe else None)

        return model
