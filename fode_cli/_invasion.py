"""R0 for `fode stability`: its value, the split behind it, and what it leaves out."""

from collections.abc import Mapping, Sequence
from typing import Any

from ._console import say, show

_MOST_SHOWN = 12


def invasion(
    at: Any, infected: Sequence[str] | None, split: Mapping[str, str] | None
) -> dict[str, Any]:
    """R0 is None at a point that is not free of the disease."""
    import fode_jax as fj
    from fode_jax._analysis.next_generation import IncompleteInfection

    states = list(dict.fromkeys(infected or at.model.infected))
    if split and not states:
        raise ValueError("--new-infections goes with --infected, which names the states.")
    if not states or not at.isolated or any(at.y[at.model.states.index(s)] for s in states):
        return {"R0": None}
    options: dict[str, Any] = {"infected": states, "new_infections": split}
    try:
        new, transitions = fj.next_generation(at, **options)
    except ValueError as error:
        if split or isinstance(error, IncompleteInfection):
            raise
        return {"R0": None}
    found = {"infected": states, "F": new, "V": transitions, "R0": None}
    try:
        found["R0"] = fj.reproduction_number(at, **options)
        found["R0_whole_cycle"] = fj.reproduction_number(at, whole_cycle=True, **options)
    except ValueError as error:
        found["R0_doubt"] = str(error)
    return found


def explain_invasions(points: Sequence[Any], entries: Sequence[Mapping[str, Any]]) -> None:
    from fode_jax._analysis.next_generation import infection_cycles

    for entry in [entry for entry in entries if "F" in entry]:
        _show_split(entry)
        for sentence in _remarks(entry):
            say(sentence)
    if points and not points[0].model.infected and not any("F" in entry for entry in entries):
        cycles = (c for at in points if at.isolated and at.y.any() for c in infection_cycles(at))
        if suggested := next(cycles, None):
            options = " ".join(f"--infected {state}" for state in suggested)
            say("", f"If this is an epidemic, name its infected states to get R0: {options}")


def _show_split(entry: Mapping[str, Any]) -> None:
    import pandas as pd

    states = entry["infected"]
    if len(states) > _MOST_SHOWN:
        say("", f"R0 at {entry['name']}: --json gives F and V.")
        return
    say("", f"R0 at {entry['name']} splits into new infections F and transitions V, by source:")
    matrices = {name: pd.DataFrame(entry[name] + 0.0, states, states) for name in "FV"}
    show(pd.concat(matrices, names=["matrix", "(into)"]))


def _remarks(entry: Mapping[str, Any]) -> list[str]:
    if entry["R0"] is None:
        return [entry["R0_doubt"]]
    remarks, whole = [], entry.get("R0_whole_cycle", entry["R0"])
    if abs(whole - entry["R0"]) > 1e-9 * whole:
        remarks.append(
            f"R0 = {entry['R0']:.4g} counts each passage to a vector or a free stage as a "
            f"generation. For one whole cycle, from host to host, it is {whole:.4g}."
        )
    if entry["R0"] < 1 and entry["stability"] == "unstable":
        remarks.append(
            "R0 is below 1, so the disease cannot invade. This point is unstable for another "
            "reason: another species can grow, or the uninfected states leave it by themselves."
        )
    return remarks
