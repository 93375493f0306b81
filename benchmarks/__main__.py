"""python -m benchmarks [SECTION ...]: measure, keep the figures, and write the page."""

import json
import platform
import sys
from importlib.metadata import version
from pathlib import Path

import jax

from fode_jax._batches.devices import CORES

from . import (
    against_stan,
    commands,
    decisions,
    default_fits,
    epidemics,
    fractional,
    many_states,
    memory_cost,
    ordinary,
    page,
    scaling,
    verdicts,
    xla,
)

SECTIONS = {
    section.__name__: section
    for section in (
        ordinary.gradient,
        ordinary.seir_gradient,
        ordinary.stiff_gradient,
        ordinary.batch,
        ordinary.conformable_batch,
        fractional.pycaputo,
        fractional.fdeint,
        fractional.work_precision,
        scaling.horizon,
        scaling.states,
        scaling.series,
        scaling.subjects,
        many_states.age_groups,
        many_states.cells,
        commands.first_call,
        xla.unfused,
        xla.compile_options,
        xla.vector_width,
        commands.fit,
        against_stan.stan,
        commands.sweep,
        default_fits.default_fits,
        epidemics.epidemic_fits,
        epidemics.known_reproduction,
        decisions.decisions,
        commands.calibration,
        commands.calibration_with_process_noise,
        memory_cost.memory_cost,
        verdicts.verdicts,
        verdicts.late_orders,
        verdicts.late_verdicts,
        verdicts.lynx_and_hare,
    )
}
# These take tens of minutes, and run only when they are named.
LONG = ("default_fits", "known_reproduction", "calibration", "calibration_with_process_noise")
LONG += ("verdicts", "late_orders", "late_verdicts", "subjects")


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (x.partition(": ")[2] for x in lines if x.startswith("model name")), platform.machine()
    )
    device = jax.devices()[0]
    return f"{CORES} core{'s' * (CORES > 1)} of {name}" + (
        "" if device.platform == "cpu" else f", {device.device_kind}"
    )


stack = "Python {}.{}".format(*sys.version_info) + (
    "" if jax.default_backend() == "cpu" else " GPU"
)
path = page.RESULTS / f"{stack.lower().replace(' ', '-')}.json"
page.RESULTS.mkdir(exist_ok=True)
results = json.loads(path.read_text()) if path.exists() else {}
libraries = ", ".join(
    f"{name} {version(name)}" for name in ("jax", "numpyro", "diffrax", "pycaputo")
)
machine = f"{hardware()}; {libraries}"
# A run of some sections must not claim the others for its own machine.
if not sys.argv[1:] or "machine" not in results:
    results |= {"stack": stack, "machine": machine}
for name in sys.argv[1:] or [name for name in SECTIONS if name not in LONG]:
    if name != "page":
        results[name] = SECTIONS[name]()
        elsewhere = {key: x for key, x in results.get("elsewhere", {}).items() if key != name}
        results["elsewhere"] = elsewhere | (
            {name: hardware()} if machine != results["machine"] else {}
        )
        print(name, results[name], flush=True)
        path.write_text(json.dumps(results, indent=1) + "\n")
page.write()
