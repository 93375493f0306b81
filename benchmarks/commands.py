"""Whole commands in fresh processes, and the published runs of calibration."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .common import ROOT, process

_WITH_PEAK = """
import atexit, sys, fode_cli
atexit.register(lambda: print(open("/proc/self/status").read()))
fode_cli.main(sys.argv[1:])
"""


def fit(repeats: int = 2) -> dict[str, Any]:
    runs: dict[str, list] = {"peer": [], "cold": [], "cached": []}
    for _ in range(repeats):
        runs["peer"].append(process("benchmarks/plain_numpyro.py"))
        with tempfile.TemporaryDirectory() as scratch:
            for name in ("cold", "cached"):
                study, out = "inference/studies/lynx_hare.toml", Path(scratch) / name
                runs[name].append(
                    process(
                        "-m",
                        "fode_cli",
                        "fit",
                        study,
                        "--out",
                        out,
                        FODE_CACHE_DIR=f"{scratch}/cache",
                    )
                )
            ess = pd.read_csv(out / "summary.csv")["ess_bulk"].min()
    seconds = {
        name: float(np.median([run["seconds"] for run in found])) for name, found in runs.items()
    }
    return {
        "seconds": seconds,
        "ess": {"peer": float(runs["peer"][0]["output"]), "cold": float(ess)},
    }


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


def calibration() -> dict[str, Any]:
    import fode_inference as fi

    folder, found = ROOT / "benchmarks" / "calibration", {}
    for name, study, source, count in (
        ("logistic", "logistic", None, 200),
        ("lotka_volterra", "lotka_volterra", None, 200),
        ("wrong_likelihood", "wrong_likelihood", folder / "logistic.toml", 100),
    ):
        with tempfile.TemporaryDirectory() as out:
            run = fi.calibrate(
                folder / f"{study}.toml",
                replications=count,
                warmup=150,
                draws=150,
                simulate_from=source,
                out=out,
            )
            shutil.copy(
                Path(out) / "ranks.png", ROOT / "docs" / "figures" / f"calibration_{name}.png"
            )
        found[name] = {
            "verdicts": run.verdicts,
            "least_p": float(run.table["p_value"].min()),
            "tests": len(run.table),
        }
    return found
