"""Every example in a docstring runs, and prints what it shows."""

import ast
import contextlib
import doctest
import importlib
import re
from pathlib import Path

import pytest

import d0recoil

ROOT = Path(d0recoil.__file__).parent
CONTINUES = re.compile(r"This continues the example of `~?(?:d0recoil\.[a-z]+\.)?([\w.]+)`")


def with_examples(node, prefix=""):
    for each in node.body:
        if isinstance(each, ast.ClassDef | ast.FunctionDef):
            if ">>>" in (ast.get_docstring(each) or ""):
                yield prefix + each.name, ast.get_docstring(each)
            yield from with_examples(each, f"{prefix}{each.name}.")


FOUND = [
    (name, (".".join(path.relative_to(ROOT.parent).with_suffix("").parts), text))
    for path in sorted(ROOT.rglob("*.py"))
    if ">>>" in (source := path.read_text("utf-8"))
    for name, text in with_examples(ast.parse(source))
]
EXAMPLES = dict(FOUND)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs an example once, after the one that it continues, and gives the names that it leaves."""
    folder, done = tmp_path_factory.mktemp("examples"), {}

    def run_example(name):
        if name not in done:
            module, text = EXAMPLES[name]
            earlier, own = CONTINUES.search(text), name.partition(".")[0]
            # An example may use the documented name, and must import all others as a user would.
            names = {own: getattr(importlib.import_module(module), own)}
            names |= run_example(earlier[1]) if earlier else {}
            test = doctest.DocTestParser().get_doctest(text, names, name, module, 0)
            assert any(each.want for each in test.examples), f"{name} shows no output"
            report = []
            with contextlib.chdir(folder):
                outcome = doctest.DocTestRunner(verbose=False).run(
                    test, out=report.append, clear_globs=False
                )
            assert not outcome.failed, "".join(report)
            done[name] = test.globs
        return done[name]

    return run_example


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name, run):
    if EXAMPLES[name][0].startswith("d0recoil.processors"):
        pytest.importorskip("coffea")
    run(name)


def test_no_example_hides_another_of_the_same_name():
    assert len(EXAMPLES) == len(FOUND)


def test_every_name_that_people_start_from_has_an_example():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    start = page[page.index("## Where to start") : page.index("## The whole measurement")]
    listed = re.findall(r"<(d0recoil\.[a-z]+)\.([\w.]+)>`", start)
    assert len(listed) >= 20
    for module, name in listed:
        thing = importlib.import_module(module)
        for part in name.split("."):
            thing = getattr(thing, part)
        assert thing.__qualname__ in EXAMPLES, name
