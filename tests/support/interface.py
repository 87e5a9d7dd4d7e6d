"""A description of the public interface, as plain data. As a script, it prints that of the installed chaosfem."""

import argparse
import contextlib
import inspect
import json
from importlib.metadata import entry_points
from unittest import mock

import chaosfem as cf

OPERATORS = [
    "add",
    "radd",
    "sub",
    "rsub",
    "mul",
    "rmul",
    "truediv",
    "neg",
    "or",
    "call",
    "len",
    "iter",
    "getitem",
    "contains",
    "array",
]


def signature(function):
    """The name, kind and default of each parameter."""
    return [
        [parameter.name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for parameter in inspect.signature(function).parameters.values()
    ]


def examples():
    """An object of every kind that users get, by a name for that kind."""
    mesh = cf.Mesh.rectangle(cells=2)
    covariance = cf.Matern(1, 1, 2.5)
    field = cf.karhunen_loeve(mesh, covariance, terms=1)
    problem = cf.Diffusion(mesh, cf.exp(field), source=1)
    seen = []
    result = cf.adapt(problem, rtol=0.05, callback=seen.append)
    value = result.solution.at([0.5, 0.5])
    objects = [mesh, covariance, problem, result, result.solution, result.estimate, value, value.indices]
    objects += [cf.CellData(mesh, [1] * 4), cf.NodeData(mesh, [1] * 9), cf.AffineField(0, [1], cf.Normal())]
    objects += [cf.Uniform(), cf.Normal(), cf.TruncatedNormal(), cf.Strategy(), cf.Parametric(max, [cf.Uniform()])]
    objects += [cf.PointValue([0, 0]), cf.Average(), cf.Flux("left")]
    objects += [cf.Exponential(1, 1), cf.SeparableExponential(1, 1), cf.SquaredExponential(1, 1)]
    objects += [cf.Well((0.5, 0.5), 1, radius=0.1), cf.Anisotropic(1, 2), cf.Parameter(cf.Normal()), cf.Leakage()]
    well = cf.Well((0.5, 0.5), -1, radius=0.1)
    pumped = cf.solve(cf.Diffusion(mesh, 1, wells=[well]))
    # Earlier releases, whose interfaces this records too, have no zones.
    objects += [pumped.capture_zone(well, 1, porosity=1, samples=1)] if hasattr(pumped, "capture_zone") else []
    return {type(example).__name__: example for example in objects} | {
        "karhunen_loeve()": field,
        "exp()": cf.exp(field),
        "assemble()": cf.assemble(problem, [(0,)]),
        "lognormal()": cf.lognormal(1, 1),
        "scaled coefficient": 2 * cf.exp(field),
        "difference of solutions": result.solution - result.solution,
        "check()": cf.check(result.solution, samples=1),
        "track()": result.solution.track((0.3, 0.4), porosity=1, samples=1),
        "sobol()": value.sobol(),
        "step": result.history[0],
        "callback's step": seen[0],
    }


def members(example):
    """The signature of each method, and None for each other attribute."""
    names = [name for name in dir(example) if not name.startswith("_")]
    found = {name: getattr(example, name) for name in names}
    described = {name: signature(member) if inspect.ismethod(member) else None for name, member in found.items()}
    return described | {f"__{name}__": None for name in OPERATORS if hasattr(example, f"__{name}__")}


def command_line():
    """The flags and positional arguments of each command, with their choices."""
    (script,) = entry_points(group="console_scripts", name="chaosfem")
    caught = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit)
    with caught as parse, contextlib.suppress(SystemExit):
        script.load()([])
    (parser, _), _ = parse.call_args
    (commands,) = (action.choices for action in parser._actions if isinstance(action.choices, dict))
    return {
        name: {
            flag: sorted(map(str, action.choices or []))
            for action in command._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, command in {"chaosfem": parser, **commands}.items()
    }


def interface():
    public = {name: getattr(cf, name) for name in cf.__all__ if name != "gallery"}
    public |= {f"gallery.{name}": getattr(cf.gallery, name) for name in cf.gallery.__all__}
    errors = {name: item for name, item in public.items() if inspect.isclass(item) and issubclass(item, Exception)}
    # Users get these, and do not make them.
    results = {"Expansion", "Solution"}
    return {
        "calls": {name: signature(item) for name, item in public.items() if name not in {*errors, *results}},
        "errors": {
            name: sorted(
                base.__name__ for base in error.__mro__ if base in errors.values() or base.__module__ == "builtins"
            )
            for name, error in errors.items()
        },
        "members": {kind: members(example) for kind, example in examples().items()},
        "commands": command_line(),
    }


if __name__ == "__main__":
    sections = []
    for section, entries in interface().items():
        lines = [f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
        sections.append(f' "{section}": {{\n' + ",\n".join(lines) + "\n }")
    print("{\n" + ",\n".join(sections) + "\n}")
