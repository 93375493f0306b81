"""Turn a chart into a PNG and a PDF. Run as a program, it does so for a `Painter`."""

import contextlib
import io
import pickle
import sys
import warnings
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from fode_jax._support.style import write_figure

from . import figures

Chart = Callable[[], Figure]


def paint(chart: Chart) -> tuple[bytes, bytes]:
    figure, png, pdf = chart(), io.BytesIO(), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(png, format="png", dpi=130, pil_kwargs={"compress_level": 2})
        write_figure(figure, pdf, format="pdf", dpi=200, metadata={"CreationDate": None})
    return png.getvalue(), pdf.getvalue()


def _serve() -> None:
    # The first figure loads the fonts and the back ends, while nothing waits for it.
    paint(lambda: figures.ranks({"q": np.arange(10)}, 9, (0, 1)))
    with contextlib.suppress(EOFError):
        while True:
            chart = pickle.load(sys.stdin.buffer)  # noqa: S301 - a pipe from our own parent.
            pickle.dump(paint(chart), sys.stdout.buffer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
