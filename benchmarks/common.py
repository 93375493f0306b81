"""The problem that most benchmarks share, and the way they are timed."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fode_jax as fj

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).parent.parent
DEMO = ROOT / "inference" / "studies" / "lynx_hare.toml"
# What the longest sections have found so far.
UNFINISHED = ROOT / "benchmarks" / "unfinished"
TARGET_ERROR = 1e-6
YEARS = np.arange(21.0)
# q, alpha, beta, gamma, delta, and the two starts.
INPUTS = np.array([0.9, 0.55, 0.028, 0.8, 0.024, 33, 6])


def rates(t: Any, y: Any, p: Any, xp: Any = jnp) -> Any:
    return xp.stack([(p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]])


def ours(x: Any, ts: Any = YEARS, **options: Any) -> fj.Solution:
    return fj.solve(rates, fj.Caputo(x[0]), x[5:], ts, x[1:5], throw=False, **options)


def exact(q: float, derivative: Any = fj.Caputo) -> np.ndarray:
    """The tests hold this solver to independent references."""
    return np.asarray(fj.solve(rates, derivative(q), INPUTS[5:], YEARS, INPUTS[1:5], rtol=1e-12).ys)


def error(ys: Any, reference: np.ndarray) -> float:
    return float(np.abs(np.asarray(ys) / reference - 1).max())


def loosest(
    tolerances: Iterable[float], run: Callable[[float], Any], reference: np.ndarray
) -> tuple[float, float]:
    """The first tolerance that meets the target, and the error that it gives."""
    return next(
        (tol, found) for tol in tolerances if (found := error(run(tol), reference)) <= TARGET_ERROR
    )


def race(calls: Mapping[str, Callable[[], Any]], seconds: float = 3.0) -> dict[str, float]:
    """Median seconds for a call. The contestants take turns, so that all meet the same noise."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for call in calls.values():
        jax.block_until_ready(call())
    end = time.perf_counter() + seconds
    while time.perf_counter() < end or min(map(len, times.values())) < 3:
        for name, call in calls.items():
            turn = time.perf_counter() + 0.02
            while (start := time.perf_counter()) < turn:
                jax.block_until_ready(call())
                times[name].append(time.perf_counter() - start)
    return {name: float(np.median(found)) for name, found in times.items()}


def process(*arguments: Any, **environment: str) -> dict[str, Any]:
    """Wall seconds, peak megabytes and output of a fresh Python process."""
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        cwd=ROOT,
        env=os.environ | environment,
    ) as child:
        output = child.stdout.read()
        peak = _peak_megabytes(output)
    # A fit that says it has not converged is an outcome to report.
    if child.returncode not in (0, 3):
        raise RuntimeError(f"{command} failed:\n{output}")
    return {"seconds": time.perf_counter() - start, "megabytes": peak, "output": output}


def cold_fit(study: Path, out: Path) -> dict[str, Any]:
    """`fode fit` with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        command = "-m", "fode_cli", "fit", study, "--out", out, "--force"
        return process(*command, FODE_CACHE_DIR=cache)


def _peak_megabytes(output: str) -> float | None:
    peaks = [line.split()[1] for line in output.splitlines() if line.startswith("VmHWM:")]
    return int(peaks[0]) / 1024 if peaks else None
