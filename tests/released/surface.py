"""Write down the public surface of d0recoil, and compare two such records.

At a release, run ``python tests/released/surface.py > tests/released/VERSION.toml`` and keep the
earlier records. A record has a table for each module, class and command. An object whose class has
no public name stands under the way to it, as ``Result.budget``, so that its class may be renamed.
"""

import ast
import dataclasses
import enum
import functools
import importlib
import inspect
import json
import pkgutil
import re
import sys
import textwrap
import typing
from pathlib import Path

import typer
from pydantic import BaseModel

import d0recoil

ROOT = Path(d0recoil.__file__).parent
PROTOCOLS = {
    *("__add__", "__call__", "__contains__", "__getitem__", "__iter__", "__len__", "__radd__"),
    "_repr_html_",
}
NOT_SHOWN = {"model_config", "model_post_init"}
# The manual hides these members, and what they give serves the package alone.
MACHINERY = re.compile(r"folding|^terms$|^coarse_axes$")
REQUIRED = "required"


def public_modules():
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8")
    return re.findall(r"automodule:: (\S+)", page)


def _is_ours(thing):
    return inspect.isclass(thing) and thing.__module__.startswith("d0recoil")


def _shown(value):
    """A default as Python text, without the names of classes that are free to change."""
    if isinstance(value, enum.Enum):
        value = value.value
    if isinstance(value, BaseModel):
        has_defaults = not any(each.is_required() for each in type(value).model_fields.values())
        given = () if has_defaults and value == type(value)() else sorted(value.model_fields_set)
        return f"settings({', '.join(f'{k}={_shown(getattr(value, k))}' for k in given)})"
    text = repr(str(value) if isinstance(value, Path) else value)
    try:
        return ast.unparse(ast.parse(text, mode="eval"))
    except SyntaxError:
        return "..."


class _Text(str):
    __repr__ = str.__str__


def _signature(function, *, bound=False):
    signature = inspect.signature(function)
    parameters = [
        each.replace(
            annotation=each.empty,
            default=each.empty if each.default is each.empty else _Text(_shown(each.default)),
        )
        for each in list(signature.parameters.values())[bound:]
        if not each.name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


@functools.cache
def _classes_by_name():
    """For annotations whose class is imported for the type checker only."""
    for module in pkgutil.walk_packages([str(ROOT)], "d0recoil."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    modules = [module for name, module in sys.modules.items() if name.startswith("d0recoil")]
    return {c.__name__: c for module in modules for c in vars(module).values() if _is_ours(c)}


def _leaves(annotation):
    arguments = typing.get_args(annotation)
    return [leaf for each in arguments for leaf in _leaves(each)] if arguments else [annotation]


def _classes_in(annotation, module):
    """Our classes that an annotation names, or whose constructor an assignment calls."""
    if not isinstance(annotation, str):
        annotation = getattr(annotation, "__forward_arg__", annotation)
    if not isinstance(annotation, str):
        return [each for each in _leaves(annotation) if _is_ours(each)]
    names = _classes_by_name() | vars(sys.modules[module])
    found = (names.get(word) for word in re.findall(r"\w+", annotation))
    return [each for each in found if _is_ours(each)]


def _returned(function):
    function = inspect.unwrap(function)
    return _classes_in(function.__annotations__.get("return"), function.__module__)


def _assigned(cls):
    """The attributes that the methods set on ``self``, with the classes that they are given."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(cls)))
    except OSError:
        return {}
    found = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Assign | ast.AnnAssign):
            called = node.value.func if isinstance(node.value, ast.Call) else ast.Constant(None)
            hint = ast.unparse(getattr(node, "annotation", called))
            for each in ast.walk(node):
                is_set = isinstance(each, ast.Attribute) and isinstance(each.ctx, ast.Store)
                if is_set and ast.unparse(each.value) == "self":
                    found[each.attr] = _classes_in(hint, cls.__module__)
    return found


def _member(value):
    if isinstance(value, property | functools.cached_property):
        return "attribute", _returned(getattr(value, "fget", None) or value.func)
    if isinstance(value, classmethod | staticmethod):
        bound = isinstance(value, classmethod)
        return f"static {_signature(value.__func__, bound=bound)}", _returned(value.__func__)
    if inspect.isfunction(value):
        return _signature(value, bound=True), _returned(value)
    return "attribute", []


@functools.cache
def _members(cls):
    """By name: what it is, and our classes that it gives."""
    found = {}
    for base in filter(_is_ours, reversed(cls.__mro__)):
        found |= {name: ("attribute", gives) for name, gives in _assigned(base).items()}
        found |= {name: _member(value) for name, value in vars(base).items()}
        for name, annotation in inspect.get_annotations(base).items():
            found[name] = "attribute", _classes_in(annotation, base.__module__)
    found = {k: v for k, v in found.items() if k in PROTOCOLS or not k.startswith("_")}
    for name, field in getattr(cls, "model_fields", {}).items():
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        text = REQUIRED if field.is_required() else f"default {_shown(default)}"
        found[name] = text, _classes_in(field.annotation, cls.__module__)
        for choice in _leaves(field.annotation):
            if isinstance(choice, str):
                found[f"{name} = {choice}"] = "choice", []
    if issubclass(cls, tuple):
        found["unpacks to"] = ", ".join(cls._fields), []
    if dataclasses.is_dataclass(cls):
        found["is a dataclass"] = "yes", []
    return {name: found[name] for name in sorted(found.keys() - NOT_SHOWN)}


def _describe(record, title, members, public, earlier, *, is_named=True):
    """Classes without a public name are followed for one step, and settings to any depth."""
    table = record.setdefault(title, {})
    for name, (text, gives) in members.items():
        table[name] = text
        for cls in gives:
            for base in filter(public.__contains__, cls.__mro__):
                table[f"{name} gives {base.__name__}"] = "yes"
            is_setting = text.startswith((REQUIRED, "default"))
            is_followed = cls not in public or f"{title}.{name}" in earlier
            if is_followed and (is_named or is_setting) and not MACHINERY.search(name):
                _describe(record, f"{title}.{name}", _members(cls), public, earlier, is_named=False)


def _python(record, earlier):
    modules = [importlib.import_module(name) for name in public_modules()]
    named = {m.__name__: {name: getattr(m, name) for name in sorted(m.__all__)} for m in modules}
    public = {c: m for m, names in named.items() for c in names.values() if inspect.isclass(c)}
    for module, names in named.items():
        functions = {n: (_signature(f), _returned(f)) for n, f in names.items() if _is_function(f)}
        _describe(record, module, dict.fromkeys(names, ("name", [])) | functions, public, earlier)
        for name, cls in names.items():
            if inspect.isclass(cls) and public[cls] == module:
                bases = (b for b in cls.__mro__[1:-1] if b in public or b.__module__ == "builtins")
                members = {f"is a {base.__name__}": ("yes", []) for base in bases}
                if not issubclass(cls, BaseModel | BaseException | dict):
                    members["()"] = _signature(cls), []
                _describe(record, f"{module}.{name}", members | _members(cls), public, earlier)


def _is_function(thing):
    return inspect.isfunction(inspect.unwrap(thing))


def _commands(record):
    from d0recoil.cli import app

    main = typer.main.get_command(app)
    for name, command in {"": main, **main.commands}.items():
        table = record[f"$ d0recoil {name}".strip()] = {}
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        hints = typing.get_type_hints(inspect.unwrap(command.callback))
        for each in command.params:
            flags = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
            for flag in [*flags, *each.secondary_opts]:
                table[flag] = REQUIRED if each.required else f"default {_shown(each.default)}"
                for kind in _leaves(hints[each.name]):
                    if isinstance(kind, enum.EnumType):
                        table |= {f"{flag} = {choice.value}": "choice" for choice in kind}
                    elif kind is not type(None):
                        table[f"{flag} takes"] = {bool: "nothing", int: "an integer"}.get(
                            kind, "a number" if kind is float else "text"
                        )
                if each.multiple or each.nargs == -1:
                    table[f"{flag} repeats"] = "yes"


def flattened(content, path=""):
    """The leaves of nested dicts, by their dotted keys."""
    if not (isinstance(content, dict) and content):
        return {path: content}
    parts = (flattened(value, f"{path}.{key}".lstrip(".")) for key, value in content.items())
    return {key: value for part in parts for key, value in part.items()}


def _presets(record):
    """A preset replaces the defaults of the detector's fields."""
    from d0recoil.detector import Detector

    for path in sorted((ROOT / "detector").rglob("*.toml")):
        values = flattened(Detector(preset=path.stem).model_dump(mode="json"))
        record[f"detector preset {path.stem}"] = {k: f"default {v!r}" for k, v in values.items()}


def surface(earlier=()):
    """The record of the package that is imported.

    A way that an ``earlier`` record has as a title is followed even if its class has gained a name.
    """
    record = {}
    _python(record, earlier)
    _commands(record)
    _presets(record)
    return record


def _parameters(text):
    """Those that go by position, those that go by keyword, and the defaults of both."""
    given = ast.parse(f"def f{text.removeprefix('static ')}: ...").body[0].args
    by_position = [*given.posonlyargs, *given.args]
    defaults = [None] * (len(by_position) - len(given.defaults)) + given.defaults
    pairs = zip([*by_position, *given.kwonlyargs], [*defaults, *given.kw_defaults], strict=True)
    return (
        [each.arg for each in by_position] + ["*"] * bool(given.vararg),
        {each.arg for each in (*given.args, *given.kwonlyargs)}
        | ({"**"} if given.kwarg else set()),
        {each.arg: default and ast.unparse(default) for each, default in pairs},
    )


def _takes_every_call(old, new):
    if old.startswith("static") and not new.startswith("static"):
        return False
    (order, keywords, defaults), (new_order, new_keywords, new_defaults) = map(
        _parameters, (old, new)
    )
    return (
        new_order[: len(order)] == order
        and keywords <= new_keywords
        and all(new_defaults[name] == value for name, value in defaults.items() if value)
        and all(value for name, value in new_defaults.items() if name not in defaults)
    )


def _still_holds(old, new):
    if all(each.removeprefix("static ").startswith("(") for each in (old, new)):
        return _takes_every_call(old, new)
    return old == new or (old == REQUIRED and new.startswith("default"))


def breaks(old, new):
    """What a program that was written against the record ``old`` would stumble on in ``new``."""
    found = []
    for title, table in old.items():
        if (now := new.get(title)) is None:
            found.append(f"{title} is gone")
            continue
        for name, text in table.items():
            if name not in now:
                found.append(f"{title}: {name} is gone")
            elif not _still_holds(text, now[name]):
                found.append(f"{title}: {name} was {text} and is {now[name]}")
        found += [f"{title}: {n} is required" for n in now if n not in table and now[n] == REQUIRED]
    return found


def as_toml(record):
    def key(name):
        return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else quoted(name)

    quoted = functools.partial(json.dumps, ensure_ascii=False)
    lines = [f"# The public surface of d0recoil {d0recoil.__version__}, written by surface.py."]
    for title, table in record.items():
        lines += ["", f"[{key(title)}]", *(f"{key(k)} = {quoted(v)}" for k, v in table.items())]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    sys.stdout.buffer.write(as_toml(surface()).encode())
