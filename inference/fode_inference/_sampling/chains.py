"""Run the chains in short blocks, so that they share the cores and can be checkpointed."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fode_jax._batches.devices import CORES

from .._density.programs import Argument
from .._density.threads import for_thread
from .._study.sections import SamplerSection
from . import warmup
from .coordinates import Coordinates
from .kernel import Frozen, Kernel
from .nuts import ChainState, Target, Task, Transition

Rows = Float[np.ndarray, "iteration size+transition"]

# In units of Laplace's sds.
_FIRST_STEP = 0.25
# A start given this energy is left at the first step, so its own is never needed.
_UNKNOWN_ENERGY = 1e9


class Chain(NamedTuple):
    state: ChainState
    rows: Rows  # in the sampler's coordinates, warm-up included
    inherited: Rows  # draws from a checkpoint of format version 1, in the posterior's own vector


@dataclasses.dataclass
class Run:
    """All that changes while sampling, which is what a checkpoint holds."""

    chains: list[Chain]
    root: Float[np.ndarray, "size size"]
    warmup: int  # it shrinks if warm-up settles
    tuned: int = 0  # the end of the last window that was learnt from

    @classmethod
    def starting_at(cls, us: Sequence[np.ndarray], longest_warmup: int) -> "Run":
        size, averaging = len(us[0]), warmup.restart(np.log(_FIRST_STEP))
        none = np.zeros((0, size + len(Transition._fields)))
        states = [ChainState(u, _UNKNOWN_ENERGY, np.zeros(size), averaging) for u in us]
        return cls([Chain(state, none, none) for state in states], np.eye(size), longest_warmup)


@dataclasses.dataclass(frozen=True)
class Runner:
    """Each block's random numbers follow from its chain and place, so a resumed run is the same."""

    kernel: Kernel
    density: Argument
    frozen: Frozen
    coordinates: Coordinates
    settings: SamplerSection
    accept: float
    stream: Sequence[int]  # of random numbers
    report: Callable[[Run, str, float], None]  # after each block, with the stage and its share

    def finish(self, run: Run) -> tuple[Float[np.ndarray, "chain draw size"], Transition]:
        """The draws after warm-up, with their statistics as [chain, draw]."""
        while run.tuned < run.warmup:
            end = next(end for end in warmup.window_ends(run.warmup) if end > run.tuned)
            self._extend(run, Task.WARM_UP, [end] * len(run.chains))
            self._tune(run, end)
        total = run.warmup + self.settings.draws
        self._extend(run, Task.DRAW, [total - len(chain.inherited) for chain in run.chains])
        size = len(run.root)
        kept = []
        for chain in run.chains:
            us, statistics = np.split(chain.rows[run.warmup :], [size], axis=1)
            kept.append(np.r_[chain.inherited, np.c_[self.coordinates.positions(us), statistics]])
        z, columns = np.split(np.array(kept), [size], axis=-1)
        found = Transition(*np.moveaxis(columns, -1, 0))
        return z, found._replace(
            n_steps=found.n_steps.astype(int),
            diverging=found.diverging.astype(bool),
            failed_solves=found.failed_solves.astype(int),
        )

    def _tune(self, run: Run, end: int) -> None:
        start, run.tuned = run.tuned, end
        if start == 0:
            return
        if end < run.warmup:
            window = np.array([chain.rows[start:end, : len(run.root)] for chain in run.chains])
            run.root, settled = warmup.refit_mass(run.root, window)
            if settled and "warmup" not in self.settings.model_fields_set:
                run.warmup = end + warmup.LAST
        averaging = warmup.restart(warmup.common_log_step([c.state.averaging for c in run.chains]))
        run.chains = [c._replace(state=c.state._replace(averaging=averaging)) for c in run.chains]

    def _extend(self, run: Run, task: Task, ends: Sequence[int]) -> None:
        target = Argument(Target(self.coordinates, run.root, self.accept))

        @for_thread
        def one_block(i: int) -> Chain:
            chain = run.chains[i]
            count = min(self.kernel.block, ends[i] - len(chain.rows))
            rng = np.random.default_rng([*self.stream, i, len(chain.rows)])
            block = self.kernel.advance(
                self.density, self.frozen, target, chain.state, task, count, rng
            )
            return chain._replace(state=block.state, rows=np.r_[chain.rows, block.rows])

        pool = ThreadPoolExecutor(CORES)
        try:
            waiting = [i for i, chain in enumerate(run.chains) if len(chain.rows) < ends[i]]
            running = {pool.submit(one_block, i): i for i in waiting}
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    i = running.pop(future)
                    run.chains[i] = future.result()
                    if len(run.chains[i].rows) < ends[i]:
                        running[pool.submit(one_block, i)] = i
                self._report(run, task)
        finally:
            pool.shutdown(cancel_futures=True)

    def _report(self, run: Run, task: Task) -> None:
        if task is Task.WARM_UP:
            self.report(run, "Warming up", np.mean([len(c.rows) for c in run.chains]) / run.warmup)
        else:
            drawn = np.mean([len(c.rows) + len(c.inherited) for c in run.chains]) - run.warmup
            self.report(run, "Sampling", drawn / self.settings.draws)
