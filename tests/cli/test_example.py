"""`fode example` copies the bundled studies."""

import json
import tomllib

import pytest
from support import ROOT

STUDIES = sorted((ROOT / "inference" / "studies").iterdir())


def test_every_study_is_listed_with_a_sentence(fode):
    listed = json.loads(fode("example", "--json")[1])["examples"]
    assert [row["example"] for row in listed] == [path.stem for path in STUDIES]
    assert all(row["description"].endswith((".", "?")) for row in listed)


@pytest.mark.parametrize("path", [x for x in STUDIES if x.suffix == ".toml"], ids=lambda x: x.stem)
def test_a_copy_is_the_same_study_beside_its_table(fode, tmp_path, path):
    assert fode("example", path.stem, "--out", tmp_path / "new")[0] == 0
    copy, original = (tomllib.loads(x.read_text()) for x in (tmp_path / "new" / path.name, path))
    table = (tmp_path / "new" / copy["data"].pop("file")).resolve()
    assert table.parent == (tmp_path / "new").resolve()
    assert table.read_text() == (path.parent / original["data"].pop("file")).read_text()
    assert copy == original


def test_a_users_own_file_is_replaced_only_by_force(fode, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (mine := tmp_path / "yeast.csv").write_text("mine")
    code, _, err = fode("example", "yeast")
    assert code == 2 and "--force" in err
    assert list(tmp_path.iterdir()) == [mine] and mine.read_text() == "mine"
    assert fode("example", "yeast", "--force")[0] == 0 and mine.read_text() != "mine"
    assert fode("example", "yeast")[0] == 0
    code, _, err = fode("example", "../yeast")
    assert code == 2 and "Choose from eyam" in err
