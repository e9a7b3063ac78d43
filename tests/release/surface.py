"""Describe the installed cooploc's public names, arguments and flags.

At a release, `python tests/release/surface.py > tests/release/COMMIT/surface.json` records them for good.
"""

import dataclasses
import inspect
import json

import typer

import cooploc
from cooploc.cli import app


def shown(value):
    return getattr(value, "__name__", repr(value))


def parameters(function):
    described = inspect.signature(function).parameters.values()
    return [
        [each.name, each.kind.name, None if each.default is each.empty else shown(each.default)]
        for each in described
    ]


def members(kind):
    """Public attributes, with the parameters of those that are methods."""
    fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = {name: getattr(kind, name, None) for name in sorted({*dir(kind), *fields}) if name[0] != "_"}
    return {name: parameters(each) if inspect.isfunction(each) else None for name, each in found.items()}


def names():
    values = {name: getattr(cooploc, name) for name in cooploc.__all__ if name != "InputError"}
    return {
        name: {"call": parameters(each), "members": members(each) if inspect.isclass(each) else {}}
        for name, each in values.items()
    }


def commands():
    return {
        name: {
            flag: {"required": each.required, "default": repr(each.default)}
            for place, each in enumerate(command.params)
            for flag in (
                each.opts + each.secondary_opts if each.param_type_name == "option" else [f"argument {place}"]
            )
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


if __name__ == "__main__":
    sections = {"names": names(), "commands": commands()}
    rows = (
        f' "{title}": {{\n'
        + ",\n".join(f'  "{key}": {json.dumps(each)}' for key, each in part.items())
        + "\n }"
        for title, part in sections.items()
    )
    print("{\n" + ",\n".join(rows) + "\n}")
