"""The page's sections on the verdict and on what it costs."""

from typing import Any

from .markdown import duration, table

_VERDICTS = """## Is there memory?

`make bench ARGS=verdicts`, on {stack}, fits {count} seeded data sets from
each world of `benchmarks/worlds.py` and `benchmarks/field_worlds.py`,
with default priors, two chains and eight starts. "Beats
q = 1" counts those that favour Caputo over their own ordinary model by 10 to 1, which
the rivals then test. A fit that is poor or has not converged is "untrusted", and unclear.
The rivals' priors were tuned on other data sets from the first and last tables' worlds, and from
some like them. The worlds of the middle table were written after those priors were fixed.
Where no best rival is named, the fits settled the answer without any, so the rivals went untested.
"""
_LATE = """`make bench ARGS="late_orders late_verdicts"`, on {stack}, fits records of 41 rows with 8% noise, from
cycles with memory that had run for 60 to 70 units before the first row. A record is covered if the
90% interval of q holds the truth. The bias is that of the posterior mean, with its standard error.
A "yes" needs the rivals, which only the first records of each kind met. They include the Caputo
model under the other past. A "no" is settled without them, and is wrong here.
"""


def verdicts(stack: str, found: dict[str, Any]) -> str:
    header = ["Truth", "Fitted as", "Beats q = 1", "Yes", "Unclear", "No", "Untrusted", "Poor"]
    (count,) = {x["yes"] + x["unclear"] + x["no"] for x in found.values()}
    parts = [_VERDICTS.format(stack=stack, count=count)]
    kinds = {
        "Without memory": (False, False),
        "Without memory, and never used for tuning": (False, True),
        "With memory": (True, False),
    }
    for title, kind in kinds.items():
        rows = [
            [x["truth"], f"`{x['fitted_as']}`", x["beats_its_own"], f"**{x['yes']}**"]
            + [x[key] for key in ("unclear", "no", "untrusted")]
            + [x["poor"], x["usual_rival"]]
            for x in found.values()
            if (x["has_memory"], x["is_unseen"]) == kind
        ]
        parts += [f"{title}:\n", table([*header, "Usual best rival"], rows)]
    return "\n".join(parts)


def late_records(stack: str, orders: list[dict[str, Any]], real: dict[str, Any]) -> str:
    parts = ["### The two pasts\n"]
    if orders:
        header = ["Model", "True q", "Past", "Covered", "Mean bias", "Untrusted", "Yes", "No"]
        rows = [
            [x["truth"], x["q"], x["past"], f"{x['covered']} of {x['records']}"]
            + [f"{x['bias']:+.3f} ± {x['error']:.3f}", x["untrusted"]]
            + [f"{x['yes']} of {x['judged']}", f"{x['no']} of {x['records']}"]
            for x in orders
        ]
        parts += [_LATE.format(stack=stack), table(header, rows)]
    rows = [
        [past, x["answer"], "{1:.3f} ({0:.3f} to {2:.3f})".format(*x["q"])]
        + [f"{x['odds']:.1f} to 1", f"{x['log_marginal']:.1f}"]
        for past, x in real.items()
    ]
    header = ["Past", "Memory?", "q, with its 90% interval", "Odds for q = 1"]
    parts.append("The record of lynx and hare, fitted as in the demo:\n")
    return "\n".join([*parts, table([*header, "Log marginal likelihood"], rows)])


def cost(stack: str, found: dict[str, Any]) -> str:
    rows = [
        [
            truth,
            x["answer"],
            duration(x["alone"]),
            duration(x["whole"]),
            f"{x['whole'] / x['alone'] - 1:.1f}",
        ]
        for truth, x in found["rivals"].items()
    ]
    header = ["Data", "Answer", "With `--no-rivals`", "In all", "Rivals over the fit"]
    return (
        f"### What the rivals cost\n\nThese are whole commands with default settings and an empty cache, "
        f"timed once on {stack}.\nA fit of Lotka-Volterra with process noise to 31 rows takes "
        f"{duration(found['shocks'])}.\n\n" + table(header, rows)
    )
