"""Nothing is lost, and nothing is run."""

import csv
import os
import re
import shutil
import signal

import fode_inference as fi
import h5netcdf
import numpy as np
import pandas as pd
import pytest
from fode_inference._density.posterior import Posterior
from fode_inference._density.solver import Solver
from fode_inference._reporting import charts, pages
from fode_inference._reporting.painter import Painter
from fode_inference._reporting.painting import paint
from fode_inference._result import record_of
from fode_inference._study.preparation.prepare import prepare
from playwright.sync_api import sync_playwright
from support import ROOT, SAVED_FIT, python, start, wait_for

HOSTILE = '=<img src=x onerror=document.title=1>$\\frac{/"'


def test_a_result_of_format_version_1_opens_whole(tmp_path):
    result = fi.load(SAVED_FIT)
    saved = np.genfromtxt(SAVED_FIT / "summary.csv", delimiter=",", skip_header=1)[:, 1:]
    np.testing.assert_allclose(result.summary(), saved, rtol=1e-6)
    assert result.bayes_factor().value > 1
    assert np.isfinite(result.loo().value)
    predicted = result.predict(np.arange(19))["N"].median(["chain", "draw"])
    np.testing.assert_allclose(predicted, result.idata["fitted"]["yeast_median"], rtol=0.01)
    assert result.plot().axes[0].get_ylabel() == "yeast"
    result.save(tmp_path / "again")
    assert fi.load(tmp_path / "again").summary().equals(result.summary())


@pytest.mark.parametrize("name", ["result_v1_incidence", "result_v2"])
def test_a_stored_incidence_is_predicted_as_it_was_fitted(name, tmp_path):
    """Version 1 did not scale an incidence, and had no correlation at the usual spacing."""
    fi.load(SAVED_FIT.parent / name).save(tmp_path)
    result = fi.load(tmp_path)
    saved = pd.read_csv(SAVED_FIT.parent / name / "summary.csv", index_col=0)
    np.testing.assert_allclose(result.summary().loc[saved.index, "q50"], saved["q50"], rtol=1e-6)
    assert 0 < result.summary().loc["correlation_cases", "q50"] < 1
    fitted = result.idata["fitted"]["cases_median"].values
    predicted = result.predict(7.0 * np.arange(1, 13))["cases_mean"].median(["chain", "draw"])
    np.testing.assert_allclose(predicted, fitted, rtol=1e-3)


def test_a_result_of_format_version_3_keeps_its_shocks_verdict_and_dates():
    result = fi.load(SAVED_FIT.parent / "result_v3")
    assert result.memory.answer == "unclear"
    assert result.memory.rivals.index[0] == "shape"
    assert len(result.plot_rival().axes) == 1
    stored = result.idata["fitted"]["y_mean"][:, 0]
    low, high = (np.interp([2, 8], stored["time"], band) for band in stored[::2])
    found = result.forecast(["2020-03-03", "2020-03-09"])["median"]
    assert np.all(np.abs(found - (low + high) / 2) < (high - low) / 8)


@pytest.mark.parametrize("name", ["result_v3_records", "result_v4"])
def test_stored_records_are_solved_as_they_were_fitted(name, tmp_path):
    """Version 3 ignored DUR and the order of rows, and took a date for a sum and k⁴ for a name."""
    fi.load(SAVED_FIT.parent / name).save(tmp_path)
    record = record_of(fi.load(tmp_path))
    assert record.setup.doses[-1].ends is None or name == "result_v4"
    z = record.z.reshape(-1, record.z.shape[-1])
    found = Solver(Posterior(record.setup)).evaluate(z, precise=True).pointwise
    for column, terms in found.items():
        stored = record.tree["log_likelihood"][column].values
        np.testing.assert_allclose(terms, stored.reshape(terms.shape), atol=0.02)


def test_a_result_of_format_version_4_holds_the_ordinary_fit_and_suits_arviz():
    import arviz

    folder = SAVED_FIT.parent / "result_v4"
    result = fi.load(folder)
    assert result.ordinary.study.model.derivative == "ordinary"
    assert list(result.ordinary.summary().index) == list(result.summary().index[1:])
    files = {"caputo": folder, "ordinary": folder / "ordinary_model"}
    stored = {name: arviz.from_netcdf(own / "posterior.nc") for name, own in files.items()}
    scores = arviz.compare(stored)
    elpd = scores["elpd_loo" if "elpd_loo" in scores else "elpd"]
    assert elpd["caputo"] == pytest.approx(result.loo().value, abs=0.6)
    assert elpd["ordinary"] == pytest.approx(result.ordinary.loo().value, abs=0.6)
    assert result.idata["log_likelihood"]["plasma level"].shape == (2, 40, 8)


def test_an_older_result_keeps_the_intervals_that_it_was_fitted_with():
    frame = pd.DataFrame(
        {"t": [0, 7, 8, 14], "n": [1, 2, np.nan, 3], "m": [np.nan, np.nan, 1, np.nan]}
    )
    study = fi.Study(data=frame, model="decay", observe={"n": {"incidence": "k*y"}})
    assert [prepare(study, stored=x).observations[0].since[-1] for x in (1, 2, 3)] == [8, 8, 7]


def test_a_newer_format_and_changed_data_are_refused(tmp_path):
    shutil.copytree(SAVED_FIT, copy := tmp_path / "copy")
    (copy / "study.toml").write_text(
        (copy / "study.toml").read_text().replace("caputo", "ordinary")
    )
    assert fi.load(copy).study.model.derivative == "caputo"
    (copy / "data.csv").write_text((copy / "data.csv").read_text().replace("9.6", "9.7"))
    with pytest.raises(ValueError, match="changed after the fit"):
        fi.load(copy)
    with h5netcdf.File(copy / "posterior.nc", "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        fi.load(copy)


def test_earlier_results_and_other_files_are_safe(fode, tmp_path, monkeypatch):
    result = fi.load(SAVED_FIT)
    shutil.copytree(SAVED_FIT, out := tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    monkeypatch.delattr("fode_inference._pipeline.sampler_for")
    assert "--force" in fode("fit", SAVED_FIT / "study.toml", "--out", out)[2]
    assert (
        "Cannot write" in fode("fit", SAVED_FIT / "study.toml", "--out", out / "notes.txt" / "x")[2]
    )
    (tmp_path / "data.csv").write_text("mine")
    assert "not part of" in fode("fit", SAVED_FIT / "study.toml", "--out", tmp_path, "--force")[2]

    before = {path.name: path.read_bytes() for path in out.iterdir()}
    with monkeypatch.context() as patch:
        patch.delattr("fode_inference._reporting.pages._render")
        with pytest.raises(NameError):
            result.save(out, force=True)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    result.save(out, force=True)
    assert (out / "notes.txt").read_text() == "mine"
    assert (out / "figures" / "fit.pdf").read_bytes().startswith(b"%PDF")


@pytest.fixture(scope="module")
def unconverged(tmp_path_factory):
    """A fit that is far too short, of a column with a hostile name, in an unwritable home."""
    folder = tmp_path_factory.mktemp("hostile")
    lines = (ROOT / "data" / "yeast.csv").read_text().splitlines()[3:]
    with (folder / "table.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["$hour^$", HOSTILE], *csv.reader(lines)])
    (folder / "model.txt").write_text("dN/dt = r*N*(1 - N/K)\n")
    arguments = "--time", "$hour^$", "--warmup", 40, "--draws", 20, "--dynamics", "--out", "out"
    outcome = python(
        "-m",
        "fode_cli",
        "fit",
        "table.csv",
        "--model",
        "model.txt",
        "--prior",
        "q=Uniform(0.5, 1)",
        "--observe",
        f"N={HOSTILE}",
        *arguments,
        cwd=folder,
        variables=dict.fromkeys(
            ["HOME", "XDG_CACHE_HOME", "FODE_CACHE_DIR"], str(folder / "model.txt" / "home")
        ),
    )
    return folder / "out", *outcome


def test_an_unconverged_fit_says_so_first_and_keeps_its_files(unconverged):
    folder, code, out, err = unconverged
    assert code == 3, err
    assert out.startswith("The fit has NOT converged")
    assert "start of N (N_0)" in out
    assert "has not converged" in fi.load(folder).bayes_factor().verdict
    names = {"data.csv", "figures", "posterior.nc", "report.html", "study.toml", "summary.csv"}
    assert {name for name in os.listdir(folder) if name[0] != "."} == names | {
        "ordinary_model",
        "methods.bib",
    }


def test_a_fit_into_a_pipe_names_each_stage(unconverged):
    stages = re.findall(r"^\[\d+:\d\d\] (\w+)", unconverged[3], re.MULTILINE)
    expected = ["Compiling", "Searching", "Warming", "Sampling", "Checking", "Finding", "Writing"]
    assert [stage for stage in dict.fromkeys(stages) if stage != "Working"] == expected


def test_the_figures_are_the_same_from_a_painter_and_survive_its_death():
    chart = charts.fit(record_of(fi.load(SAVED_FIT)))
    with Painter() as painter:
        assert painter.paint(chart)[0] == paint(chart)[0]
        painter._process.kill()
        assert list(pages._paint_all({"a": chart, "b": chart}, painter, lambda: None)) == ["a", "b"]


def test_names_stay_text(unconverged):
    folder = unconverged[0]
    assert HOSTILE in fi.load(folder).study.observe
    for name in ("data.csv", "summary.csv"):
        with (folder / name).open(newline="") as file:
            assert not any(cell.startswith("=") for row in csv.reader(file) for cell in row)


@pytest.mark.skipif(shutil.which("chromium") is None, reason="needs chromium on the PATH")
@pytest.mark.parametrize("width", [1280, 360])
def test_the_report_in_a_browser(unconverged, width):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, requests = (
            browser.new_page(viewport={"width": width, "height": 800}, offline=True),
            [],
        )
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address := (unconverged[0] / "report.html").as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [address]
        assert page.locator(".lead p").first.inner_text().startswith("The fit has NOT converged")
        assert (
            page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 6
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        text = page.inner_text("main")
        assert "<img src=x" in text
        assert "Dynamics under uncertainty" in text
        browser.close()


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_draws(tmp_path):
    def command(study, out, *more):
        return "-m", "fode_cli", "fit", study, "--out", tmp_path / out, *more

    def has_iterations(path):
        with np.load(path) as saved:
            return len(saved["run0.chain0.rows"]) > 0

    first = command(SAVED_FIT / "study.toml", "killed", "--draws", 8000, "--seed", 5)
    process = start(*first)
    wait_for(lambda: any(map(has_iterations, tmp_path.glob("killed/checkpoint/*.npz"))), process)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert not (tmp_path / "killed" / "posterior.nc").exists()
    code, out, err = python(*first)
    assert code == 0, err
    assert "Resumed from a checkpoint" in out
    # The saved study alone repeats the run, this time without a break.
    assert python(*command(tmp_path / "killed" / "study.toml", "whole"))[0] == 0
    resumed, whole = (fi.load(tmp_path / name).idata.posterior["q"] for name in ("killed", "whole"))
    np.testing.assert_array_equal(resumed, whole)


def test_a_users_own_files_under_our_names_are_never_replaced(tmp_path):
    result = fi.load(SAVED_FIT)
    for name in ("data.csv", "posterior.nc"):
        (tmp_path / name).write_text("mine")
    (tmp_path / ".previous-left").mkdir()
    with pytest.raises(FileExistsError, match="not part of"):
        result.save(tmp_path, force=True)
    assert (tmp_path / "posterior.nc").read_text() == "mine"

    shutil.copytree(SAVED_FIT, out := tmp_path / "out")
    (out / ".posterior-files").write_text("\n".join(os.listdir(out)))
    (out / "data.csv").write_text("hour,yeast\n0,1\n1,2\n")
    with pytest.raises(FileExistsError, match="data.csv has changed"):
        result.save(out, force=True)


def test_a_stored_epidemic_keeps_its_knots_its_lag_and_its_mended_counts(fode):
    record = record_of(result := fi.load(folder := SAVED_FIT.parent / "result_v4_epidemic"))
    z = record.z.reshape(-1, record.z.shape[-1])
    terms = Solver(Posterior(record.setup)).evaluate(z, precise=True).pointwise["cases"]
    np.testing.assert_allclose(terms, record.log_likelihood.reshape(terms.shape), atol=0.02)
    ts, stored = record.reproduction.times, pd.read_csv(folder / "reproduction_number.csv")
    found, paths = result.reproduction_number(), result.predict(ts)
    np.testing.assert_allclose(found, paths["beta"] * paths["S"] / 83e6 * 3, rtol=1e-9)
    np.testing.assert_allclose(found.median(["chain", "draw"]), stored["q50"], rtol=1e-4)
    assert list(result.forecast(until="2020-04-01"))[:4] == ["column", "time", "date", "median"]
    is_below = stored["q50"] < 1
    assert f"It fell below 1 at {stored['date'][is_below].iloc[0][:-1]}" in fode("r0", folder)[1]
