"""Write docs/benchmarks.md from the latest figures of each stack."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fode_jax._support.style import grid, line_style, tidy

from . import decisions, epidemics, many_states, memory_page
from .common import ROOT
from .markdown import duration, table

RESULTS = Path(__file__).parent / "results"
DOCS = ROOT / "docs"

_METHOD = """# Benchmarks

`make bench` writes this page; `PYTHON=python3.13 make bench` fills in that stack's column, and
`make bench ARGS="gradient batch"` repeats only some sections. **No GPU run has been measured.** To
measure one, install the `cuda` extra and run `JAX_PLATFORMS=cuda make bench ARGS="gradient batch"`.

Unless a row names another from `benchmarks/problems.py`, the problem is
Lotka-Volterra with q = 0.9, rates 0.55, 0.028, 0.8 and 0.024, y0 = (33, 6) and
t = 0, 1, ..., 20, in float64. Each solver gets its loosest tolerance, or about its fewest steps,
with a largest relative error of at most 1e-6. The gradient is by q, the rates and y0. The ordinary
peers solve the same model at q = 1, with no memory.

Times are medians after compilation, taken in turns in one process with XLA's default flags.
pycaputo and FDEint are timed once, on uniform steps; FDEint only if it and PyTorch are installed.
The cores are shared, so expect ratios to move by a quarter from run to run.
"""


def _against_ordinary(found: dict) -> tuple[float, str]:
    seconds = found["seconds"]
    detail = ", ".join(f"{name} {duration(x)}" for name, x in seconds.items())
    return seconds["ours"] / min(x for name, x in seconds.items() if name != "ours"), detail


def _speed_up(found: dict) -> tuple[float, str]:
    peer = f"{found.get('method', 'PECE')}, {found['steps']} steps, {duration(found['seconds'])}"
    return found["seconds"] / found["ours"], f"ours {duration(found['ours'])}; {peer}"


def _ratio(times: dict, ours: str, other: str) -> tuple[float, str]:
    return times[ours] / times[other], f"{duration(times[ours])} against {duration(times[other])}"


def _draws_a_second(found: dict) -> tuple[float, str]:
    ours, peer = (found["ess"][name] / found["seconds"][name] for name in ("cold", "peer"))
    return ours / peer, f"{ours:.0f} against {peer:.0f}"


def _growth(found: dict, larger: str, smaller: str) -> tuple[float, str]:
    return _ratio({key: entry["seconds"] for key, entry in found.items()}, larger, smaller)


# The work, its section, and how to read the figures.
_ROWS: list[tuple[str, str, Callable[[dict], tuple[float, str]]]] = [
    (
        "Value and gradient on a frozen mesh, in a compiled loop as in a sampler: "
        "time over the faster ordinary solver's",
        "gradient",
        lambda x: _against_ordinary(x["looped"]),
    ),
    ("The same, one call from Python at a time", "gradient", _against_ordinary),
    ("The same: speed-up over FDEint", "fdeint", _speed_up),
    (
        "An SEIR model with 200 daily outputs, in a compiled loop: time over the faster ordinary solver's",
        "seir_gradient",
        lambda x: _against_ordinary(x["looped"]),
    ),
    (
        "The same for a stiff model of a drug and its target, where diffrax takes an implicit method",
        "stiff_gradient",
        lambda x: _against_ordinary(x["looped"]),
    ),
    ("The same for 16 [age groups](#groups-and-space)", "age_groups", _against_ordinary),
    ("One solve with step control: speed-up over pycaputo's fastest method", "pycaputo", _speed_up),
    (
        "16,384 runs, q from 0.6 to 1: time over the faster ordinary solver's under `vmap`",
        "batch",
        _against_ordinary,
    ),
    ("The same for the conformable derivative", "conformable_batch", _against_ordinary),
    (
        "The first call of `solve`: CPU time over the last release's",
        "first_call",
        lambda x: _ratio(x["solve"], "ours", "release"),
    ),
    (
        "The same for its gradient",
        "first_call",
        lambda x: _ratio(x["gradient"], "ours", "release"),
    ),
    (
        "Diffusion on a line of 200 states, at q = 0.8: time over the first release's",
        "diffusion",
        lambda x: _ratio(x["seconds"], "ours", "release"),
    ),
    (
        "A solve with step control whose loop is [not fused](numerics.md#compilation): "
        "time over the usual",
        "unfused",
        lambda x: _ratio(x["solve"], "unfused", "fused"),
    ),
    (
        "The same for a gradient on a frozen mesh",
        "unfused",
        lambda x: _ratio(x["gradient"], "unfused", "fused"),
    ),
    (
        "Compiling that gradient with XLA's default options: CPU time over that with a fit's",
        "compile_options",
        lambda x: _ratio(x["compile"], "default", "quick"),
    ),
    (
        "Running it with XLA's default options: time over that with a fit's",
        "compile_options",
        lambda x: _ratio(x["run"], "default", "quick"),
    ),
    (
        "A batch with XLA's default width of vectors: time over that with the processor's widest",
        "vector_width",
        lambda x: _ratio(x, "default", "wide"),
    ),
    ("Ten times the horizon: time", "horizon", lambda x: _growth(x, "2000", "200")),
    (
        "A fit's gradient for 300 pooled subjects: time over that for 30",
        "series",
        lambda x: _growth(x, "300", "30"),
    ),
    (
        "The demo's `fode fit`, cold: time over `benchmarks/plain_numpyro.py`",
        "fit",
        lambda x: _ratio(x["seconds"], "cold", "peer"),
    ),
    ("The same: smallest ESS a second, over the script's", "fit", _draws_a_second),
    (
        "The same: time over the last release's",
        "fit",
        lambda x: _ratio(x["seconds"], "cold", "release"),
    ),
    (
        "Again, with a datum and a prior changed: time over the last release's cold run",
        "fit",
        lambda x: _ratio(x["seconds"], "changed", "release"),
    ),
    *(
        (
            f"{title}, to an ESS of 1,000, {how}: time over Stan's for the ordinary model",
            "stan",
            lambda x, name=name, key=key: _ratio(
                {who: own[key] for who, own in x[name].items()}, "ours", "stan"
            ),
        )
        for name, title in (
            ("lynx_hare", "The demo"),
            ("influenza", "An SIR fit to the influenza outbreak"),
        )
        for key, how in (("cold", "with compiling"), ("compiled", "once compiled"))
    ),
    (
        "`fode sweep` of 1,000,000 members: time over that of 100,000",
        "sweep",
        lambda x: _growth(x, "1000000", "100000"),
    ),
    ("The same: peak memory in GB", "sweep", lambda x: (x["1000000"]["megabytes"] / 1024, "")),
]

_ON_THE_FIT = """The script fits only the ordinary model, is told where the mode is, and writes nothing. `fode fit`
also searches for the modes, checks the solver and draws the report. Whole commands are the mean
of two runs, taken in turns. The first release is commit bfe6dea, and the last is 0912258. JAX 0.12 compiles the ordinary
peers' small loops whole, as fode-jax does its own on both stacks, so those peers are much faster there.

Stan is run once, if the variable `CMDSTAN` names an installation. It has the same priors, four chains with its default warm-up, and
a start near the mode. Its sampling time is scaled to a least ESS of 1,000. Ours is the whole of `fode fit`, with q free, the ordinary
model's fit and the report, and is not scaled down for a larger ESS.
"""

_ON_DEFAULT_FITS = """## Default fits

`make bench ARGS=default_fits`, on {stack}, runs a cold `fode fit` with no priors and no settings on
seeded data of each kind in `benchmarks/simulated.py`, and on the bundled data. The best known mode is
the higher of a descent from the true values and a search with twice the starts and another seed. A fit
has reached it if a descent from its draws ends within 0.5 in log density. Times are over that of the last release's
cold demo, which took {demo}. The whole command includes the rivals and the ordinary model's fit.
"""


def _cell(found: dict | None, read: Callable[[dict], tuple[float, str]]) -> str:
    if not found:
        return "not run"
    value, detail = read(found)
    text = f"{float(f'{value:.3g}'):,.0f}" if value > 100 else f"{value:.2f}"
    return f"**{text}**" + (f" ({detail})" if detail else "")


def _default_fits(stack: str, found: dict) -> str:
    def row(label: str, runs: list[dict]) -> list[Any]:
        times = np.array([run["seconds"] for run in runs]) / found["demo"]
        sound = sum(run["converged"] and run["best"] for run in runs)
        flagged = sum(not run["converged"] for run in runs)
        poor = sum("poor_fit" in run["findings"] for run in runs)
        counts = len(runs), sound, flagged, poor, len(runs) - sound - flagged
        to_posterior = max(run["posterior"] for run in runs) / found["demo"]
        return [
            label,
            *counts,
            *(f"{x:.1f}" for x in (np.median(times), times.max(), to_posterior)),
        ]

    kinds = dict.fromkeys(run["kind"] for run in found["runs"])
    rows = [row(kind, [run for run in found["runs"] if run["kind"] == kind]) for kind in kinds]
    outcomes = (
        "Converged at the best mode",
        "Said that it failed",
        "Of those, poor",
        "Lower mode, unsaid",
    )
    header = ["Kind", "Fits", *outcomes, "Median time", "Longest", "Longest to a saved posterior"]
    counts = table(header, [*rows, row("**all**", found["runs"])])
    return f"{_ON_DEFAULT_FITS.format(stack=stack, demo=duration(found['demo']))}\n{counts}"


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
        "## Against peers\n",
    ]
    rows = [
        [work, *(_cell(s.get(key), read) for s in stacks)]
        for work, key, read in _ROWS
        if any(s.get(key) for s in stacks)
    ]
    parts += [table(["Work", *(s["stack"] for s in stacks)], rows), _ON_THE_FIT]

    def first(section: str) -> tuple[str, Any]:
        return next(((s["stack"], s[section]) for s in stacks if s.get(section)), ("", None))

    stack, found = first("default_fits")
    if found:
        parts.append(_default_fits(stack, found))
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
        parts.append(memory_page.late_records(stack, first("late_orders")[1], found))
    stack, found = first("memory_cost")
    if found:
        parts.append(memory_page.cost(stack, found))
    stack, curves = first("work_precision")
    if curves:
        _draw_work_precision(curves)
        parts.append(
            f"## Work and precision\n\nOn {stack}. Smooth is the problem above; long is "
            "the same at q = 0.99 to t = 400;\n"
            "stiff is linear, with rates 1 and 10,000, at q = 0.7, for the implicit "
            "method only.\n\n"
            "![Seconds against error](figures/work_precision.png)\n"
        )
    stack, found = first("horizon")
    if found:
        parts.append(
            f"## Horizon\n\nOn {stack}, at q = 0.999 and rtol 1e-6. The history is one "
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
            f"## States\n\nOn {stack}: a ring of competing species at q = 0.8 and rtol 1e-6.\n"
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
