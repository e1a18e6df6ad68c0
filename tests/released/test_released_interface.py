"""A program written against release 0.1.0 keeps working: names and keywords may be added, and nothing else."""

import json
from pathlib import Path

import pytest
import released_interface as interface

STORED = Path(__file__).parent / "stored"
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def breaks(released, current):
    """The parameters for which a released call would now fail, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(current)}
    found = []
    for place, (name, kind, default) in enumerate(released):
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        is_reached = (new_place, new_kind) == (place, kind) if kind in BY_POSITION else new_kind is not None
        if not is_reached or default not in (None, new_default):
            found.append(name)
    return found + [name for name, (_, kind, default) in now.items() if default is None and "VAR" not in kind]


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a=0, b=1, d=0, *, e=0, c=2, **style: 0, []),
        (lambda a, *, c=2: 0, ["b"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=3: 0, ["c"]),
        (lambda a, b=1, *, c=2, d: 0, ["d"]),
    ],
)
def test_only_additions_pass(changed, broken):
    assert breaks(interface.parameters(lambda a, b=1, *, c=2: 0), interface.parameters(changed)) == broken


def test_functions_classes_and_results_keep_their_signatures():
    owners, broken = interface.owners(), {}
    for key, released in json.loads((STORED / "signatures.json").read_text()).items():
        label, name = key.split(":")
        assert name in getattr(owners[label], "__all__", dir(owners[label])), f"{key} is gone"
        current = interface.describe(owners[label], name)
        assert current.keys() == released.keys(), f"{key} is another kind of thing"
        assert set(released.get("bases", ())) <= set(current.get("bases", ())), f"{key} escapes an except clause"
        if names := breaks(released.get("parameters", ()), current.get("parameters", ())):
            broken[key] = names
    assert not broken


def test_commands_keep_their_options():
    commands, released = interface.commands(), json.loads((STORED / "options.json").read_text())
    for key, option in released.items():
        name, flag = key.split(":")
        current = commands[name].pop(flag)
        assert current["is_flag"] == option["is_flag"], key
        assert option["required"] or (not current["required"] and current["default"] == option["default"]), key
    for name in {key.split(":")[0] for key in released}:
        assert not [flag for flag, option in commands[name].items() if option["required"]]
