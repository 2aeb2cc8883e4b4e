"""Every public function and class documents its arguments, and has an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import released

import lmi_design as ld

REFERENCE = (Path(__file__).parents[2] / "docs/api.md").read_text("utf-8")
# A user never builds these, so they document their attributes and need no example.
RESULTS = re.findall(r"^   (\w+)$", REFERENCE.split("## Other results")[1], re.MULTILINE)
PUBLIC = {name: x for name, x in released.public_objects() if callable(x) and name not in RESULTS}
# Helpers of these classes that only the package calls.
INTERNAL = ("InformedAttack", "Limits", "ReplayAttack")
METHODS = {
    f"{name}.{member}": getattr(item, member)
    for name, item in PUBLIC.items()
    if inspect.isclass(item) and name not in INTERNAL
    for member in released.own_members(item)
    if callable(getattr(item, member, None))
}


def arguments(item):
    if inspect.isclass(item) and not inspect.isfunction(item.__init__):
        return []
    return [x for x in inspect.signature(item).parameters if x != "self" and x[0] != "_"]


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_arguments_and_results_are_documented_and_typed(name):
    item = (PUBLIC | METHODS)[name]
    text = inspect.getdoc(item)
    headings = re.findall(r"^(\w+(?:, \w+)*)\n    ", text.replace("**", ""), re.MULTILINE)
    assert set(arguments(item)) - set(", ".join(headings).split(", ")) == set()
    if name in PUBLIC:
        assert "Examples\n--------\n>>>" in text
    if inspect.isfunction(item) and (name in PUBLIC or arguments(item)):
        assert item.__annotations__["return"] is None or "Returns\n-------" in text
    source = inspect.getsource(item)
    assert not re.search(r"^\s*(def [a-z].*|\**\w+)(:|->) Any\b", source, re.MULTILINE)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for case in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        runner.run(case)
    plt.close("all")
    assert (runner.failures, runner.tries > 0) == (0, True)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_is_importable_and_documents_its_attributes(name):
    assert "Attributes\n----------" in inspect.getdoc(getattr(ld, name))
