"""A use of each dependency. `make test-lowest` runs these at the lowest versions allowed."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.lowest
SAVED_FIT = Path(__file__).parent / "formats" / "result_v1"


def fode(*arguments):
    command = [sys.executable, "-m", "fode_cli", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def _no_cache(monkeypatch):
    monkeypatch.setenv("FODE_CACHE_DIR", "")


def test_help():
    assert "--prior" in fode("fit", "--help")


def test_a_short_fit_of_a_workbook_and_its_reading(tmp_path):
    pd.read_csv(SAVED_FIT / "data.csv").to_excel(book := tmp_path / "yeast.xlsx", index=False)
    options = "--model", "logistic", "--observe", "N=yeast", "--chains", 2
    assert "do not call for memory" in fode("fit", book, *options, "--out", tmp_path / "fit")
    assert "p_stable" in fode("stability", tmp_path / "fit", "--json")


def test_a_sweep_and_global_sensitivity(tmp_path):
    run = "decay", "--vary", "k=1:2", "--vary", "y_0=1:2", "--until", 2, "-d", "ordinary"
    assert "121 members: OK" in fode("sweep", *run, "--out", tmp_path)
    assert "ST_conf" in fode("sensitivity", *run, "--method", "sobol", "--size", 16)
