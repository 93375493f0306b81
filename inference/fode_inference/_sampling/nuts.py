"""NumPyro's NUTS in short blocks, so that chains share the cores and can be checkpointed."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

import fode_jax as fj
from fode_jax._batches.devices import CORES

from .._density.posterior import Posterior
from .._density.threads import compiled, for_thread
from .coordinates import Coordinates
from .search import Mode

BLOCK = 50
MAX_TREE_DEPTH = 10


class Statistics(NamedTuple):
    """Of each transition, under ArviZ's names. They follow the position in a chain's record."""

    lp: Float[np.ndarray, "chain draw"]
    energy: Float[np.ndarray, "chain draw"]
    n_steps: Int[np.ndarray, "chain draw"]
    acceptance_rate: Float[np.ndarray, "chain draw"]
    step_size: Float[np.ndarray, "chain draw"]
    diverging: Bool[np.ndarray, "chain draw"]
    failed_solves: Int[np.ndarray, "chain draw"]


STATISTICS = Statistics._fields


class Target(NamedTuple):
    """What a compiled sampler may be given afresh."""

    coordinates: Coordinates
    data: Mapping[str, Any]
    target_accept: float
    mesh: fj.Mesh | None = None


class Chain(NamedTuple):
    state: Any
    record: np.ndarray  # [iteration, position and statistics], warm-up included


class Nuts:
    """With a `mesh`, its tables are compiled in. Without, the target brings one."""

    def __init__(self, posterior: Posterior, mesh: fj.Mesh | None, example: Target) -> None:
        self._posterior, self._mesh = posterior, mesh
        self._settings = posterior.setup.study.sampler
        inputs = example.coordinates.centre, np.zeros(2, np.uint32)
        self._start = compiled(lambda u, key: self._kernels(example, None, u, key)[0], *inputs)
        state = self._start(*inputs)
        self._advance = compiled(self._block, state, 0, example)

    def _kernels(self, target: Target, failures: Any, u: Any, key: Any) -> tuple[Any, Any]:
        mesh = self._mesh or target.mesh
        options = self._posterior.controlled() if mesh is None else {"mesh": mesh}

        def energy(u: Any) -> Any:
            z, log_jacobian = target.coordinates.position(u)
            found = self._posterior(z, options, data=target.data)
            failures[...] += ~jnp.all(found.simulated.ok)
            return -found.log_density - log_jacobian

        begin, step = hmc(energy, algo="NUTS")
        # A start given a huge energy is left at the first step, and saves a second compilation
        # of the gradient.
        state = begin(
            ParamInfo(u, jnp.asarray(1e9), jnp.zeros_like(u)),
            self._settings.warmup,
            step_size=0.1,
            dense_mass=True,
            target_accept_prob=target.target_accept,
            trajectory_length=None,
            max_tree_depth=MAX_TREE_DEPTH,
            rng_key=key,
        )
        return state, step

    def _block(self, state: Any, count: Any, target: Target) -> tuple[Any, Any]:
        failures = jax.new_ref(jnp.zeros(()))
        _, step = self._kernels(target, failures, state.z, state.rng_key)

        def iterate(i: Any, carry: tuple) -> tuple:
            failures[...] = 0.0
            state = step(carry[0])
            statistics = (
                -state.potential_energy,
                state.energy,
                state.num_steps,
                state.accept_prob,
                state.adapt_state.step_size,
                state.diverging,
                failures[...],
            )
            row = jnp.concatenate([target.coordinates.position(state.z)[0], jnp.array(statistics)])
            return state, lax.dynamic_update_index_in_dim(carry[1], row, i, 0)

        record = jnp.zeros((BLOCK, len(state.z) + len(STATISTICS)))
        return lax.fori_loop(0, count, iterate, (state, record))

    def start(self, mode: Mode, target: Target, rng: np.random.Generator) -> list[Chain]:
        chains = []
        for point in mode.nearby[: self._settings.chains]:
            u = target.coordinates.inverse(point.z)
            state = self._start(u, rng.integers(2**32, size=2, dtype=np.uint32))
            chains.append(Chain(jax.device_get(state), np.zeros((0, len(u) + len(STATISTICS)))))
        return chains

    def extend(self, chain: Chain, target: Target) -> Chain:
        """The chain after one more block."""
        count = min(BLOCK, self.length - len(chain.record))
        state, record = jax.device_get(self._advance(chain.state, count, target))
        return Chain(state, np.concatenate([chain.record, record[:count]]))

    @property
    def length(self) -> int:
        return self._settings.warmup + self._settings.draws

    def run(
        self, chains: Sequence[Chain], target: Target, report: Callable[[list[Chain]], None]
    ) -> list[Chain]:
        """Finish the chains, calling `report` after each block."""
        chains = list(chains)
        extend = for_thread(self.extend)
        pool = ThreadPoolExecutor(CORES)
        try:
            waiting = [i for i, chain in enumerate(chains) if len(chain.record) < self.length]
            running = {pool.submit(extend, chains[i], target): i for i in waiting}
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    i = running.pop(future)
                    chains[i] = future.result()
                    if len(chains[i].record) < self.length:
                        running[pool.submit(extend, chains[i], target)] = i
                report(chains)
        finally:
            pool.shutdown(cancel_futures=True)
        return chains

    def draws(self, chains: Sequence[Chain]) -> tuple[np.ndarray, Statistics]:
        """Positions [chain, draw, component] and statistics [chain, draw], after warm-up."""
        kept = np.stack([chain.record[self._settings.warmup :] for chain in chains])
        z, columns = np.split(kept, [-len(STATISTICS)], axis=-1)
        statistics = dict(zip(STATISTICS, np.moveaxis(columns, -1, 0), strict=True))
        kinds = {"diverging": bool, "n_steps": int, "failed_solves": int}
        return z, Statistics(*(x.astype(kinds.get(n, float)) for n, x in statistics.items()))
