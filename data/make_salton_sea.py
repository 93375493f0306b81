"""Write salton_sea_synthetic.csv: simulated counts with known values, to test their recovery."""

from pathlib import Path

import jax
import numpy as np

import fode_jax as fj

ORDER = 0.9
SCENARIO = "strong_predation"
NOISE = 0.05


def table() -> str:
    ts = np.arange(0, 40.5, 0.5)
    with jax.enable_x64(True):
        sol = fj.models.get("salton_sea").simulate(
            fj.Caputo(ORDER), ts, scenario=SCENARIO, rtol=1e-10
        )
    states = np.asarray(sol.ys)
    exact = np.c_[states, states[:, 0] + states[:, 1]]
    noisy = exact * np.random.default_rng(2024).lognormal(0, NOISE, exact.shape)
    head = [
        "# SYNTHETIC, not measured. Written by make_salton_sea.py.",
        f"# salton_sea, scenario {SCENARIO}, Caputo q = {ORDER}, lognormal noise of sd {NOISE}.",
        "# prey is a separate count of S + I.",
        "time,S,I,Y,prey",
    ]
    return "\n".join(head + [",".join(f"{x:.4g}" for x in row) for row in np.c_[ts, noisy]]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("salton_sea_synthetic.csv").write_text(table())
