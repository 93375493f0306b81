"""Write docs/benchmarks.md from the latest figures of each stack."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from fode_jax._support.style import grid, line_style, tidy

from . import decisions, default_fits, epidemics, many_states, memory_page, ratios
from .common import ROOT
from .markdown import duration, table

RESULTS = Path(__file__).parent / "results"
DOCS = ROOT / "docs"

_METHOD = """# Benchmarks

This page gives the measured speed and accuracy of fode-jax, beside that of other packages. A **stack** is a version of Python with the JAX that it gets.
`make bench` writes this page; `PYTHON=python3.13 make bench` fills in that stack's column, and
`make bench ARGS="gradient batch"` repeats only some sections. **No GPU run has been measured.** To
measure one, install the `cuda` extra and run `JAX_PLATFORMS=cuda make bench ARGS="gradient batch"`.

Unless a row names another from `benchmarks/problems.py`, the problem is
Lotka-Volterra with q = 0.9, rates 0.55, 0.028, 0.8 and 0.024, y0 = (33, 6) and
t = 0, 1, ..., 20, in float64. Each solver gets its loosest tolerance, or about its fewest steps,
with a largest relative error of at most 1e-6. The gradient is by q, the rates and y0. The ordinary
peers solve the same model at q = 1, with no memory.

Times are medians after compilation, taken in turns in one process with XLA's default flags.
The cores are shared, so expect ratios to move by a quarter from run to run.
"""


def _draw_work_precision(curves: dict) -> None:
    figure, (axes,) = grid(1, len(curves), height=2.8)
    for ax, (name, methods) in zip(axes, curves.items(), strict=True):
        for i, (label, points) in enumerate(methods.items()):
            tidy(ax).loglog(*np.transpose(points), marker="os^"[i], label=label, **line_style(i))
        ax.set(title=name, xlabel="largest relative error", ylabel="seconds")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(DOCS / "figures" / "work_precision.png", dpi=110)


def _elsewhere(stack: dict) -> str:
    by_machine: dict[str, list[str]] = {}
    for section, machine in stack.get("elsewhere", {}).items():
        by_machine.setdefault(machine, []).append(f"`{section}`")
    return "".join(f". {', '.join(own)} ran on {machine}" for machine, own in by_machine.items())


def write() -> None:
    stacks = [json.loads(path.read_text()) for path in sorted(RESULTS.glob("*.json"))]
    parts = [
        _METHOD,
        "".join(f"- {s['stack']}: {s['machine']}{_elsewhere(s)}\n" for s in stacks),
        *ratios.sections(stacks),
    ]

    def first(section: str) -> tuple[str, Any]:
        return next(((s["stack"], s[section]) for s in stacks if s.get(section)), ("", None))

    stack, found = first("default_fits")
    if found:
        parts.append(default_fits.section(stack, found))
    (stack, found), (_, known) = first("epidemic_fits"), first("known_reproduction")
    if found and known:
        parts.append(epidemics.section(stack, found, known))
    stack, found = first("decisions")
    if found:
        parts.append(decisions.section(stack, found))
    stack, found = first("verdicts")
    if found:
        parts.append(memory_page.verdicts(stack, found))
    stack, found = first("lynx_and_hare")
    if found:
        late = zip(first("late_orders")[1] or (), first("late_verdicts")[1] or (), strict=False)
        parts.append(memory_page.late_records(stack, [a | b for a, b in late], found))
    stack, found = first("memory_cost")
    if found:
        parts.append(memory_page.cost(stack, found))
    stack, curves = first("work_precision")
    if curves:
        _draw_work_precision(curves)
        parts.append(
            f"## Work and precision\n\nThe figure shows time against error for three problems, on {stack}. "
            "The smooth one is Lotka-Volterra as above, and the long one is the same at q = 0.99 to t = 400.\n"
            "The stiff one is linear, with rates 1 and 10,000 at q = 0.7, and only implicit "
            "methods are tried on it.\n\n"
            "![Seconds against error](figures/work_precision.png)\n"
        )
    stack, found = first("horizon")
    if found:
        parts.append(
            f"## Horizon\n\nThese runs are on {stack}, at q = 0.999 and rtol 1e-6. The history is one "
            "number for each state and term of the kernel.\n"
            "Memory is the scratch space that XLA allots to a gradient on the frozen mesh.\n"
        )
        rows = [
            [t, x["steps"], x["modes"], duration(x["seconds"]), f"{x['gradient_megabytes']:.2f}"]
            for t, x in found.items()
        ]
        parts.append(
            table(["Horizon", "Steps", "Terms of the kernel", "Solve", "Gradient's peak MB"], rows)
        )
    stack, found = first("states")
    if found:
        parts.append(
            f"## States\n\nThe model is a ring of competing species, on {stack}, at q = 0.8 and rtol 1e-6.\n"
        )
        rows = [
            [n, duration(x["solve"]), duration(x["gradient"]), f"{x['gradient_megabytes']:.2f}"]
            for n, x in found.items()
        ]
        parts.append(
            table(
                ["States", "Solve with step control", "Gradient, frozen", "Gradient's peak MB"],
                rows,
            )
        )
    if measured := [s for s in stacks if s.get("cells")]:
        parts.append(many_states.section(measured))
    stack, found = first("calibration")
    if found:
        parts.append(
            f"## Calibration\n\n`make bench ARGS=calibration`, on {stack}, runs the "
            "studies in `benchmarks/calibration/`\n"
            "with two chains of 150 + 150 draws a replication. The last is "
            "`ARGS=calibration_with_process_noise`.\n"
        )
        for name, run in (found | (first("calibration_with_process_noise")[1] or {})).items():
            parts.append(
                f"### {name}\n\n{' '.join(run['verdicts'])} The least of {run['tests']} "
                f"p-values is {run['least_p']:.2g}.\n\n"
                f"![Ranks for {name}](figures/calibration_{name}.png)\n"
            )
    (DOCS / "benchmarks.md").write_text("\n".join(parts), encoding="utf-8")
