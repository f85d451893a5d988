"""What the API page shows describes its arguments and its result, and names only public types."""

import importlib
import inspect
import re
import sys
from pathlib import Path

import pytest
from pydantic import BaseModel

DOCS = Path(__file__).parents[1] / "docs"
PAGE = (DOCS / "api.md").read_text("utf-8")
HIDDEN = re.search(r'_HIDDEN = """(.*?)"""', (DOCS / "conf.py").read_text("utf-8"), re.DOTALL)[1]
# Each module, and the members that the page leaves out of it.
MODULES = {
    name: set(re.findall(r"\w+", f"{HIDDEN} {options}"))
    for name, options in re.findall(r"automodule:: (\S+)\n((?: +\S.*\n)*)", PAGE)
}


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("d0recoil")


def function_of(member):
    """The function behind a method, a class method or a property, or None."""
    for attribute in ("__func__", "fget", "func"):
        member = getattr(member, attribute, member)
    return member if inspect.isfunction(member) and is_ours(member) else None


def shown():
    """Each public name, and each member of it that has a docstring and is not left out."""
    for module_name, hidden in MODULES.items():
        module = importlib.import_module(module_name)
        for name in sorted(set(module.__all__) - hidden - {"__version__"}):
            yield f"{module_name}.{name}", (thing := getattr(module, name))
            for member in set(dir(thing)) - hidden if inspect.isclass(thing) else ():
                function = function_of(inspect.getattr_static(thing, member, None))
                if function and function.__doc__ and (member[0] != "_" or member == "__call__"):
                    yield f"{module_name}.{name}.{member}", function


SHOWN = dict(sorted(shown()))


def entries(thing, *titles):
    """The descriptions in these sections of a NumPy docstring, by the names above them."""
    parts = re.split(r"(?m)^(\w+)\n-{4,}\n", f"{inspect.getdoc(thing)}\n")
    return {
        name.strip(" *"): text.strip()
        for title, body in zip(parts[1::2], parts[2::2], strict=True)
        if title in titles
        for names, text in re.findall(r"(?m)^(\S.*)\n((?: +.*\n)+)", body)
        for name in names.split(",")
    }


def arguments(thing):
    """The annotation of each public argument."""
    if inspect.isclass(thing) and (
        issubclass(thing, Exception | dict) or getattr(thing, "_is_protocol", False)
    ):
        return {}
    found = inspect.signature(thing).parameters.items()
    return {k: v.annotation for k, v in found if k not in ("self", "cls") and k[0] != "_"}


def is_settings(thing):
    return inspect.isclass(thing) and issubclass(thing, BaseModel)


def undescribed(thing):
    if is_settings(thing):  # their fields may stand in running text, or in a base class's
        text = " ".join(each.__doc__ or "" for each in thing.__mro__ if is_ours(each))
        return sorted(thing.model_fields.keys() - set(re.findall(r"\w+", text)))
    return sorted(arguments(thing).keys() - entries(thing, "Parameters", "Attributes").keys())


def test_every_argument_is_described():
    assert len(SHOWN) > 300
    assert {name: missing for name, each in SHOWN.items() if (missing := undescribed(each))} == {}


def test_nothing_is_described_that_does_not_exist():
    extra = {
        name: entries(each, "Parameters").keys() - arguments(each).keys()
        for name, each in SHOWN.items()
    }
    assert {name: each for name, each in extra.items() if each} == {}


def test_every_result_is_described():
    """A method without arguments says in its first line what it gives."""
    silent = [
        name
        for name, each in SHOWN.items()
        if not inspect.isclass(each)
        and arguments(each)
        and inspect.signature(each).return_annotation not in (None, "None")
        and not re.search(r"(?m)^(Returns|Yields)\n-+\n\S.*\n +\S", inspect.getdoc(each))
    ]
    assert silent == []


def our_classes(annotation, module):
    """Those that an annotation names. One imported for the type checker is found by its name."""
    if not isinstance(annotation, str):
        annotation = getattr(annotation, "__forward_arg__", None) or repr(annotation)
    annotation = re.sub(r"Literal\[.*?\]", "", annotation)
    known = vars(sys.modules[module])
    for path, word in re.findall(r"((?:\w+\.)*)([A-Z]\w+)", annotation):
        if path:
            found = getattr(sys.modules.get(path[:-1]), word, None)
        elif word in known:
            found = known[word]
        elif word in {name.rpartition(".")[2] for name in SHOWN}:
            continue
        else:
            modules = [each for name, each in sys.modules.items() if name.startswith("d0recoil")]
            found = next((vars(each)[word] for each in modules if word in vars(each)), None)
        if inspect.isclass(found) and is_ours(found):
            yield found


def test_whatever_a_public_name_takes_or_gives_is_public():
    public = [each for each in SHOWN.values() if inspect.isclass(each)]
    leaks = {}
    for name, each in SHOWN.items():
        described = entries(each, "Parameters", "Attributes")
        annotations = {
            key: annotation
            for key, annotation in arguments(each).items()
            if not described.get(key, "").startswith("Internal.")
        }
        if not inspect.isclass(each):
            annotations["return"] = inspect.signature(each).return_annotation
        for key, annotation in annotations.items():
            for found in our_classes(annotation, each.__module__):
                if found not in public:
                    leaks[f"{name}: {key}"] = f"{found.__module__}.{found.__name__}"
    assert leaks == {}


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        ("Names a and b.", ["a", "b"]),
        ("Sum.\n\nParameters\n----------\na\n    Like b.", ["b"]),
        ("Sum.\n\nParameters\n----------\na, **b\n    In GeV.", []),
    ],
)
def test_an_argument_needs_an_entry_of_its_own(text, missing):
    def function(a, **b): ...

    function.__doc__ = text
    assert undescribed(function) == missing
