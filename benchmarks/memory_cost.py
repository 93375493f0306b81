"""What process noise and the rivals add to a fit: whole commands, with an empty cache."""

import tempfile
from pathlib import Path
from typing import Any

import fode_inference as fi
import tomli_w

from .common import cold_fit
from .worlds import WORLDS, study

_WITH_RIVALS = ("gompertz", "cycles_crowded", "caputo_predation")
# A seed that the table of verdicts does not use.
_SEED = 100


def _seconds(name: str, folder: Path, **model: Any) -> tuple[float, str]:
    study(name, _SEED).data.frame.to_csv(folder / "table.csv", index=False)
    sections = {"data": {"file": "table.csv"}, "model": {"name": WORLDS[name].model, **model}}
    (folder / "study.toml").write_text(tomli_w.dumps(sections))
    seconds = cold_fit(folder / "study.toml", folder / "out")["seconds"]
    return seconds, fi.load(folder / "out").memory.answer


def memory_cost() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, rivals = Path(scratch), {}
        shocks, _ = _seconds("cycles_shocks", folder, process_noise=True)
        for name in _WITH_RIVALS:
            alone, _ = _seconds(name, folder, rivals=False)
            whole, answer = _seconds(name, folder)
            rivals[WORLDS[name].truth] = {"alone": alone, "whole": whole, "answer": answer}
    return {"shocks": shocks, "rivals": rivals}
