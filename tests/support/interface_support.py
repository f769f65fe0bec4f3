"""The public interface as plain data, to compare one release with the next."""

import inspect

import typer.main

import seqdesign_torch
from seqdesign_torch import plots, problems
from seqdesign_torch.config.schema import Config, Replicated

# The releases' tables of config keys are filed under the titles that the classes had then.
RELEASED_TITLES = {"Distribution": "Law"}


def parameters(function):
    """Each parameter's name, kind and default, which is None if it has none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """A class's public members, without those that it inherits from other libraries."""
    for owner in kind.__mro__:
        if owner.__module__.startswith("seqdesign_torch"):
            yield from (name for name in vars(owner) if not name.startswith("_"))


def public_signatures():
    found = {}
    for module in (seqdesign_torch, plots, problems):
        for name in module.__all__:
            value = getattr(module, name)
            named = {name: value}
            if isinstance(value, type):
                named |= {f"{name}.{member}": getattr(value, member) for member in members(value)}
            for key, each in named.items():
                plain = not callable(each) or BaseException in getattr(each, "__mro__", ())
                found[f"{module.__name__}.{key}"] = [] if plain else parameters(each)
    return found


def public_modules():
    found = {}
    for module in (seqdesign_torch, plots, problems):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                found.setdefault(value.__module__, []).append(name)
    return found


def attributes(instance):
    """An object's public members: its class's, its own, and a result's details."""
    own = getattr(instance, "__dict__", {})
    held = [own.get(key, {}) for key in ("_buffers", "_parameters", "_modules", "details")]
    names = {*members(type(instance)), *own, *(name for each in held for name in each)}
    return sorted(name for name in names if not name.startswith("_"))


def command_flags(app):
    commands = typer.main.get_command(app).commands
    return {name: [flag for p in c.params for flag in p.opts] for name, c in commands.items()}


def config_keys(section):
    definitions = section.model_json_schema()
    tables = {"Config": definitions, **definitions["$defs"]}
    return {
        RELEASED_TITLES.get(name, name): list(table["properties"]) for name, table in tables.items()
    }


def all_config_keys():
    shared = config_keys(Replicated)
    return shared | {"Replicated": shared["Config"]} | config_keys(Config)
