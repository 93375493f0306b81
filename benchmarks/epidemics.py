"""Epidemics whose transmission varies: the time of a fit, and how well it finds a known R(t)."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import fode_inference as fi
import numpy as np
import pandas as pd
import tomli_w
from scipy import integrate

from .common import DEMO, cold_fit
from .default_fits import seconds_to_posterior
from .markdown import duration, table

GERMANY = DEMO.with_name("germany.toml")
DAYS, SEEDS = 120, range(6)
_POPULATION, _PERIOD, _LEAD = 5e6, 3.0, 25
_WEEKDAYS = np.array([0.7, 0.9, 1.0, 1.2, 1.3, 1.1, 0.8])
# What R would be if everyone were susceptible.
WORLDS: dict[str, Callable[[Any], Any]] = {
    "a gradual decline": lambda t: 0.75 + 1.5 / (1 + np.exp((t - 30) / 8)),
    "a sudden lockdown": lambda t: np.where(t < 25, 2.2, 0.8),
    "two waves": lambda t: 1.2 + 0.55 * np.cos(2 * np.pi * np.maximum(t, 0) / 75),
}


def simulated(world: str, seed: int) -> tuple[fi.Study, np.ndarray]:
    """A study, and the true R on each of its days. Every case draws a lag of its own."""
    rng, potential = np.random.default_rng(seed), WORLDS[world]

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        infections = potential(t) * y[0] * y[2] / _POPULATION
        return np.array([-infections, infections - y[1], y[1] - y[2], y[1]]) / _PERIOD

    ts = np.arange(-_LEAD * 10, DAYS * 10) / 10
    start = [_POPULATION, 0, 20, 0]
    ys = integrate.solve_ivp(rates, ts[[0, -1]], start, t_eval=ts, rtol=1e-8, max_step=0.5).y
    onsets = np.repeat(ts[1:] - 0.05, np.diff(ys[3].round()).astype(int))
    reports = np.histogram(onsets + rng.gamma(4, 1.75, len(onsets)), np.arange(-1, DAYS))[0]
    cases = rng.poisson(rng.gamma(25, reports * np.resize(_WEEKDAYS, DAYS) / 25))
    like = fi.Study.from_file(GERMANY)
    study = fi.Study(
        data=pd.DataFrame({"day": np.arange(DAYS), "cases": cases}),
        model=like.model,
        observe={
            "cases": dict(like.observe["cases"]) | {"cumulative": None, "incidence": "sigma*E"}
        },
        priors=like.priors | dict.fromkeys(("N", "S_0"), _POPULATION),
        sampler={"seed": seed},
    )
    days = np.arange(DAYS)
    return study, potential(days) * np.interp(days, ts, ys[0]) / _POPULATION


def recovery(result: fi.Result, truth: np.ndarray) -> dict[str, float]:
    """The share of the days on which the 90% band has the truth, and the mean relative error."""
    draws = result.reproduction_number(np.arange(DAYS), draws=1000)
    low, median, high = draws.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).values
    covered, errors = (low <= truth) & (truth <= high), np.abs(median / truth - 1)
    return {"coverage": covered.mean(), "error": errors.mean(), "converged": result.converged}


def known_reproduction() -> dict[str, Any]:
    studies = {world: [simulated(world, seed) for seed in SEEDS] for world in WORLDS}
    return {
        world: [recovery(fi.fit(study), truth) for study, truth in own]
        for world, own in studies.items()
    }


def epidemic_fits() -> dict[str, Any]:
    keys = fi.Study.from_file(GERMANY).model_dump(mode="json", exclude_defaults=True)
    studies = {
        "122 days at q = 1": keys,
        "122 days with q free": keys | {"model": keys["model"] | {"derivative": "caputo"}},
        "487 days at q = 1": keys | {"data": {"file": keys["data"]["file"]}},
    }
    with tempfile.TemporaryDirectory() as scratch:
        path, out = Path(scratch) / "study.toml", Path(scratch) / "out"
        found: dict[str, Any] = {"runs": {}}
        for name, sections in studies.items():
            path.write_text(tomli_w.dumps(sections))
            run, result = cold_fit(path, out), fi.load(out)
            found["runs"][name] = {
                "posterior": seconds_to_posterior(run),
                "seconds": run["seconds"],
                "converged": result.converged,
                "ess": result.summary()["ess_bulk"].min(),
            }
    return found


def section(stack: str, fits: dict[str, Any], known: dict[str, Any]) -> str:
    def means(runs: list[dict[str, float]]) -> list[str]:
        means = pd.DataFrame(runs).mean()
        converged = f"{sum(run['converged'] for run in runs)} of {len(runs)}"
        return [converged, f"{means['coverage']:.0%}", f"{means['error']:.1%}"]

    times = [
        [
            name,
            "yes" if run["converged"] else "no",
            f"{run['ess']:.0f}",
            duration(run["posterior"]),
            duration(run["seconds"]),
        ]
        for name, run in fits["runs"].items()
    ]
    everything = {**known, "**all**": [run for runs in known.values() for run in runs]}
    recovered = [[world, *means(runs)] for world, runs in everything.items()]
    parts = [
        "## Epidemics\n",
        f"These are fits of `inference/studies/germany.toml` on {stack}, with default settings and an empty cache.\n"
        "With q free, the whole run includes the fit of the ordinary model.\n",
        table(["Fit", "Converged", "Least ESS", "To a saved posterior", "Whole run"], times),
        f"The same model was fitted to {DAYS} simulated days with a known R(t), reported with a "
        "lag, weekdays and negative binomial noise.\nCoverage is the share of the days on which "
        "the 90% band holds the truth, and the error is that of the median.\n",
        table(["Epidemic", "Converged", "Coverage", "Mean error"], recovered),
    ]
    return "\n".join(parts)
