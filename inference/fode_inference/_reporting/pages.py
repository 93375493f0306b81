"""Self-contained HTML pages. The templates escape everything that they are given."""

import base64
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from fode_jax._support.names import cell_text

from .._evidence.bayes_factor import free_orders
from .._results import storage
from . import figures, wording

if TYPE_CHECKING:
    from .._calibrate import Calibration
    from .._compare import Comparison
    from .._result import Result
    from .._results.outlook import Dynamics


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    flat = frame.reset_index()
    header = [str(name) for name in flat.columns]
    return {
        "header": header,
        "rows": [list(map(cell_text, row, header)) for row in flat.itertuples(index=False)],
    }


def _render(template: str, path: Path, **context: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["table"] = _table
    path.write_text(environment.get_template(template).render(**context), encoding="utf-8")


def _embed(figure: Figure, stem: Path) -> str:
    """Save the figure as PNG and PDF, and return the PNG as an address."""
    stem.parent.mkdir(exist_ok=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(stem.with_suffix(".png"), dpi=130, pil_kwargs={"compress_level": 2})
        figure.savefig(stem.with_suffix(".pdf"), dpi=200, metadata={"CreationDate": None})
    return (
        "data:image/png;base64," + base64.b64encode(stem.with_suffix(".png").read_bytes()).decode()
    )


def write_report(result: "Result", folder: Path, dynamics: "Dynamics | None" = None) -> None:
    setup, method = result._setup, result._record["method"]
    drawn = {
        "fit": figures.fit_and_forecast(result),
        "priors": figures.prior_and_posterior(result),
    }
    if orders := free_orders(setup)[:8]:
        drawn["order"] = figures.order(result, orders)
    if method != "prior":
        drawn |= {"pairs": figures.pairs(result), "residuals": figures.residuals(result)}
    if method == "nuts":
        drawn["traces"] = figures.traces(result)
    _render(
        "report.html",
        folder / storage.REPORT,
        result=result,
        setup=setup,
        record=result._record,
        summary=result._summary,
        bayes_factor=result.bayes_factor("savage_dickey")
        if result._record["bayes_factor"] and result.converged
        else None,
        dynamics=dynamics,
        words=wording,
        figures={
            name: _embed(figure, folder / storage.FIGURES / name) for name, figure in drawn.items()
        },
    )


def write_comparison(comparison: "Comparison", path: Path) -> None:
    _render("comparison.html", path, comparison=comparison)


def write_calibration(calibration: "Calibration", folder: Path) -> None:
    from .._calibrate import RANKED_DRAWS

    figure = _embed(figures.ranks(calibration.ranks, RANKED_DRAWS), folder / "ranks")
    _render("calibration.html", folder / "calibration.html", calibration=calibration, figure=figure)
