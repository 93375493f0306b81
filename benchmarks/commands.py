"""Whole commands in fresh processes, and the published runs of calibration."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .common import DEMO, ROOT, process

_WITH_PEAK = """
import atexit, sys, fode_cli
atexit.register(lambda: print(open("/proc/self/status").read()))
fode_cli.main(sys.argv[1:])
"""


def _changed_study(folder: Path) -> Path:
    """The demo's, with one datum and one number of a prior changed."""
    table = (ROOT / "data" / "lynx_hare.csv").read_text()
    study = DEMO.read_text().replace("../../data/", "")
    changed = (
        table.replace("47.2", "45.9"),
        study.replace("LogNormal(-1, 1)", "LogNormal(-1.2, 1)", 1),
    )
    assert changed[0] != table and changed[1] != study
    (folder / "lynx_hare.csv").write_text(changed[0])
    (folder / "changed.toml").write_text(changed[1])
    return folder / "changed.toml"


def first_call(repeats: int = 3) -> dict[str, Any]:
    def seconds(solver: str, work: str) -> float:
        return float(process("benchmarks/one_solve.py", solver, work)["output"].split()[-1])

    solvers, found = ("ours", "diffrax"), {}
    for work in ("solve", "gradient"):
        turns = [[seconds(solver, work) for solver in solvers] for _ in range(repeats)]
        found[work] = dict(zip(solvers, np.median(turns, axis=0).tolist(), strict=True))
    return found


def fit(repeats: int = 2) -> dict[str, Any]:
    """The demo from an empty cache and then with small changes, against a plain script."""
    seconds: dict[str, list[float]] = {"peer": [], "cold": [], "changed": []}
    ess = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        studies = {"cold": DEMO, "changed": _changed_study(folder)}
        for repeat in range(repeats):
            peer = process("benchmarks/plain_numpyro.py")
            seconds["peer"].append(peer["seconds"])
            ess["peer"] = float(peer["output"].split()[-1])
            for name, study in studies.items():
                out, cache = folder / f"{name}-{repeat}", str(folder / f"cache-{repeat}")
                run = process("-m", "fode_cli", "fit", study, "--out", out, FODE_CACHE_DIR=cache)
                seconds[name].append(run["seconds"])
                ess[name] = float(pd.read_csv(out / "summary.csv")["ess_bulk"].min())
    return {"seconds": {name: float(np.median(x)) for name, x in seconds.items()}, "ess": ess}


def sweep() -> dict[str, Any]:
    found = {}
    for size in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as scratch:
            design = (
                "--design",
                "sobol",
                "--size",
                size,
                "--vary",
                "q=0.6:1",
                "--vary",
                "alpha=0.4:0.7",
            )
            run = process(
                "-c",
                _WITH_PEAK,
                "sweep",
                "lotka_volterra",
                *design,
                "--until",
                20,
                "--out",
                scratch,
                FODE_CACHE_DIR="",
            )
        found[str(size)] = {key: run[key] for key in ("seconds", "megabytes")}
    return found


def _calibrated(name: str, count: int, source: str | None = None) -> dict[str, Any]:
    import fode_inference as fi

    folder = ROOT / "benchmarks" / "calibration"
    with tempfile.TemporaryDirectory() as out:
        run = fi.calibrate(
            folder / f"{name}.toml",
            replications=count,
            warmup=150,
            draws=150,
            simulate_from=source and folder / f"{source}.toml",
            out=out,
        )
        shutil.copy(Path(out) / "ranks.png", ROOT / "docs" / "figures" / f"calibration_{name}.png")
    least = float(run.table["p_value"].min())
    return {name: {"verdicts": run.verdicts, "least_p": least, "tests": len(run.table)}}


def calibration() -> dict[str, Any]:
    right = _calibrated("logistic", 100) | _calibrated("lotka_volterra", 50)
    return right | _calibrated("wrong_likelihood", 60, "logistic")


def calibration_with_process_noise() -> dict[str, Any]:
    return _calibrated("lotka_volterra_shocks", 50)
