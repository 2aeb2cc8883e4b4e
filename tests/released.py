"""Describe the package's public surface, in the form that data/released.json holds."""

import argparse
import inspect

import lmi_design


def signature(function):
    """Each parameter as [name, kind, default], without its annotation."""
    return [
        [x.name, x.kind.name, None if x.default is x.empty else _default(x.default)]
        for x in inspect.signature(function).parameters.values()
    ]


def _default(value):
    return "a function" if callable(value) else repr(value)


def public_objects():
    """Every public function, class and module member, by its dotted name."""
    for name in lmi_design.__all__:
        item = getattr(lmi_design, name)
        if not inspect.ismodule(item):
            yield name, item
            continue
        for inner, member in vars(item).items():
            if not inner.startswith("_") and f"{getattr(member, '__module__', '')}.".startswith(
                f"{item.__name__}."
            ):
                yield f"{name}.{inner}", member


def own_members(cls):
    """The public attributes that a class gets from this package."""
    for base in cls.__mro__:
        if base.__module__.startswith("lmi_design"):
            names = [*vars(base), *vars(base).get("__annotations__", ())]
            yield from (name for name in names if not name.startswith("_"))


def surface():
    """Signatures by dotted name; None stands for an attribute or a constant."""
    found = {}
    for name, item in public_objects():
        found[name] = signature(item) if inspect.isfunction(item) else None
        if inspect.isclass(item):
            if inspect.isfunction(item.__init__):
                found[name] = signature(item)
            for member in own_members(item):
                value = getattr(item, member, None)
                found[f"{name}.{member}"] = signature(value) if callable(value) else None
    return found


def flags(parser):
    """Each command's flags, with their defaults and choices."""
    (commands,) = (x for x in parser._actions if isinstance(x, argparse._SubParsersAction))
    return {
        name: {
            flag: [repr(action.default), list(action.choices or ())]
            for action in sub._actions
            for flag in action.option_strings or [action.dest]
            if action is not commands
        }
        for name, sub in {"": parser, **commands.choices}.items()
    }
