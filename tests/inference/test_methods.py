"""The report's methods say what was done, from stored results."""

import re

import fode_inference as fi
import pytest
from fode_inference._reporting import methods, references, wording
from fode_inference._result import record_of
from support import SAVED_FIT

STORED = sorted(SAVED_FIT.parent.glob("result_*"))


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_the_methods_have_every_equation_value_and_reference(folder):
    record = record_of(fi.load(folder))
    text, setup = " ".join(methods.paragraphs(record)), record.setup
    for part in (*setup.model.equations.values(), *setup.model.definitions.values()):
        assert part in text
    for name in setup.fixed.keys() - setup.from_table.keys():
        (written,) = re.findall(rf"(?:fixed|;) {setup.label(name)} = ([\d.e+-]+?)[;.](?: |$)", text)
        assert float(written) == pytest.approx(setup.fixed[name], rel=1e-5)
    assert not setup.table.start or f"{setup.table.start:%Y-%m-%d}" in text
    cited = references.cited_in(text)
    entries = references.as_bibtex(cited, "1").split("@")[2:]
    assert cited and len(entries) == len(cited)
    assert all(entry.count("{") == entry.count("}") for entry in entries)
    assert ("No-U-Turn" in text) == (record.facts.sampler == "nuts")
    if record.converged and record.facts.solver_check and not record.facts.modes:
        numbers = re.search(
            r"is (\d+), and (\d+) in.* (\d+) is enough", wording.diagnostics(record)[1]
        )
        assert min(int(numbers[1]), int(numbers[2])) >= int(numbers[3])
    assert ("own starts" in text) == bool(setup.groups)
    if record.ordinary and record.wants_ordinary:
        assert f"Its largest R-hat was {record.ordinary.summary['r_hat'].max():.3f}" in text
