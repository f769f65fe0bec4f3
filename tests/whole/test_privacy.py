"""Whatever the command line does to a study, a script can do: it uses public members only."""

import ast
from pathlib import Path

import pytest

import seqdesign_torch

ROOT = Path(seqdesign_torch.__file__).parent
CLI, CONFIG = (sorted((ROOT / folder).rglob("*.py")) for folder in ("cli", "config"))


def private_reads(source):
    """Each `owner._name`, or its `getattr`, whose owner is not the object itself."""
    found = []
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(owner, name) | ast.Call(
                ast.Name("getattr" | "hasattr" | "setattr"), [owner, ast.Constant(name), *_]
            ):
                own = ast.unparse(owner) in ("self", "cls", "super()")
                if name.startswith("_") and not name.endswith("__") and not own:
                    found.append(f"{ast.unparse(owner)}.{name}")
    return found


def study_internals(source):
    """The names taken from `study/` or `journal/` that the package does not export."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None) or ""
            for alias in node.names:
                parts = {*module.split("."), *alias.name.split(".")}
                if parts & {"study", "journal"} and alias.name not in seqdesign_torch.__all__:
                    found.append(alias.name)
    return found


def test_the_checks_see_what_they_should():
    source = "study._known, getattr(f(), '_x'), self._own, self.study._y, study.__class__"
    assert sorted(private_reads(source)) == ["f()._x", "self.study._y", "study._known"]
    source = "from ..study.study import Study, adopt\nfrom .. import journal\nimport a.study.b"
    assert study_internals(source) == ["adopt", "journal", "a.study.b"]


@pytest.mark.parametrize("file", CLI, ids=lambda file: file.name)
def test_the_command_line_uses_only_public_members(file):
    source = file.read_text(encoding="utf-8")
    assert private_reads(source) == study_internals(source) == []


@pytest.mark.parametrize("file", CONFIG, ids=lambda file: file.name)
def test_the_config_does_not_reach_into_a_study_on_its_behalf(file):
    source = file.read_text(encoding="utf-8")
    # A program is checked before there is a study, so that a mistake is found without torch.
    assert set(private_reads(source)) <= {"simulator._check", "simulator._identity"}
    assert study_internals(source) == []
