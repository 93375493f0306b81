"""Self-contained HTML pages. The templates escape everything that they are given."""

import base64
import warnings
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from fode_jax._support.names import cell_text
from fode_jax._support.output import staged

from .._evidence.ranks import Judgement
from .._results import storage
from .._results.comparison import Ranking
from .._results.outlook import Dynamics
from .._results.record import Record
from . import charts, wording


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


def write_result(folder: Path, record: Record, force: bool, dynamics: Dynamics | None) -> None:
    """A whole result folder: the record, its figures and its report."""
    with staged(folder, storage.CONTENTS, force) as stage:
        storage.write_record(record, stage)
        images = {
            name: _embed(chart(), stage / storage.FIGURES / name)
            for name, chart in charts.of_report(record).items()
        }
        _render(
            "report.html",
            stage / storage.REPORT,
            record=record,
            setup=record.setup,
            dynamics=dynamics,
            words=wording,
            figures=images,
        )


def write_comparison(path: Path, ranking: Ranking) -> None:
    _render("comparison.html", path, comparison=ranking)


def write_calibration(folder: Path, judgement: Judgement) -> None:
    figure = _embed(charts.ranks(judgement.ranks)(), folder / "ranks")
    _render("calibration.html", folder / "calibration.html", calibration=judgement, figure=figure)
