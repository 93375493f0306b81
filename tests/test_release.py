"""A program written against a release keeps working."""

import json

import pytest
from support import ROOT
from surface import surface

RELEASES = sorted((ROOT / "tests" / "releases").glob("*.json"))


def breaks(released, current):
    found = [f"{name} is gone" for name in released if name not in current]
    for name in released.keys() & current.keys():
        old, new = released[name], current[name]
        found += [
            f"{name}: {part} was {old[part]}, and is {new.get(part, 'gone')}"
            for part in old
            if new.get(part) != old[part]
        ]
        found += [
            f"{name} now requires {part}"
            for part in new.keys() - old.keys()
            if new[part].startswith("required")
        ]
    return found


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_names_arguments_flags_and_keys_still_stand(path):
    assert breaks(json.loads(path.read_text()), surface()) == []


def test_each_kind_of_break_is_noticed():
    assert RELEASES
    released = {"f": {"a": "required at 0", "b": "1"}}
    assert not breaks(released, {"f": released["f"] | {"c": "None"}, "g": {}})
    assert breaks(released, {})
    for change in ({"a": "required at 1"}, {"b": "2"}, {"c": "required"}):
        assert breaks(released, {"f": released["f"] | change})
