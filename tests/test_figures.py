import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import fode_jax as fj
from fode_jax._reproduction import BISTABLE_STARTS, redraw
from fode_jax._support.typeset import typeset

CYCLES = fj.models.get("lotka_volterra")


def run(q):
    return CYCLES.simulate(fj.Caputo(q), np.linspace(0, 50, 501), scenario="lynx_hare")


def test_plots_draw_on_the_axes_they_are_given_and_keep_names_as_text():
    ax = Figure().subplots()
    assert fj.plots.time_series(run(0.9), ["$\\frac{$", "_b"], ax=ax) is ax
    ax.figure.savefig(io.BytesIO())
    assert len(ax.get_legend().texts) == 2
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("alpha", r"$\alpha $"),
        ("S_0", "$S_{0}$"),
        ("beta_h and k12", r"$\beta _{h}$ and $k_{12}$"),
        ("E* (S+I)", "$E^*$ ($S$+$I$)"),
        ("predator's alphabet", "predator's alphabet"),
        ("cut by a third of a", "cut by a third of $a$"),
        ("$x$", r"\$x\$"),
    ],
)
def test_labels_are_typeset(text, expected):
    assert typeset(text) == expected


@settings(max_examples=60)
@given(st.lists(st.sampled_from([*"$\\{}_^%#&~ *+qEαςο1", "alpha", "frac", "__"]), max_size=8))
def test_any_name_can_be_drawn(parts):
    figure = Figure((1, 1), dpi=30)
    text = figure.text(0, 0, typeset("<" + "".join(parts)))
    assert text.get_window_extent().width > 0


def test_an_order_keeps_its_colour_and_a_saved_figure_suits_a_journal(tmp_path):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    for ax, orders in ((left, (1, 0.95, 0.85)), (right, (0.85, 0.9, 1))):
        for q in orders:
            fj.plots.time_series(run(q), CYCLES.states, only="prey", order=q, ax=ax)
    first, second = ([line.get_color() for line in ax.lines] for ax in (left, right))
    assert (first[0], first[2]) == (second[2], second[0]) and len({*first, *second}) == 4
    fj.plots.save(figure, tmp_path / "runs.pdf")
    assert [ax.get_title("left") for ax in figure.axes] == ["(a)", "(b)"]
    pdf = (tmp_path / "runs.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_two_attractors_of_one_face_are_drawn_in_two_colours():
    model = fj.Model.from_equations({"N": "r*N*(1 - N/10) - N^2/(1 + N^2)"})
    found = fj.continuation(model, fj.Caputo(1.0), "r", (0.3, 0.7))
    ax = fj.plots.branches(found, "N", ax=Figure().subplots())
    low, high = sorted(
        (x for x in ax.lines if x.get_linewidth() > 2), key=lambda x: x.get_ydata()[0]
    )
    assert (low.get_label(), high.get_label()) == ("$N$", "$N$ #2")
    assert low.get_color() != high.get_color()


@pytest.mark.slow
def test_each_start_of_the_bistability_figure_lies_in_the_basin_of_its_run():
    axes = np.reshape(redraw("salton_sea")["salton_sea_bistability"].axes, (2, 3))
    ends = []
    for portrait, *panels in axes:
        runs = [line for line in portrait.lines if len(line.get_xdata()) > 1]
        ends.append([bool(line.get_ydata()[-1] > 80) for line in runs])
        for line, (s, i, y) in zip(runs, BISTABLE_STARTS.values(), strict=True):
            mesh = panels[i == 1.35].collections[-1]
            corners = mesh.get_coordinates()
            cell = (
                np.searchsorted(corners[:, 0, 1], y) - 1,
                np.searchsorted(corners[0, :, 0], s) - 1,
            )
            shade = mesh.to_rgba(mesh.get_array()[cell])[:3]
            np.testing.assert_allclose(shade, 0.5 + 0.5 * np.array(to_rgb(line.get_color())))
    assert ends == [[False, True, True], [False, False, True]]
