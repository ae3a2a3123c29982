"""The public surface as data. Run this file on a release to store its surface: python tests/surface.py"""

import argparse
import dataclasses
import inspect
import json
import operator

import distbcg

NAMES = [
    *(name for name in distbcg.__all__ if name not in ("gallery", "Coefficients")),
    *(f"gallery.{name}" for name in distbcg.gallery.__all__),
    "pymatsolver.Solver",
]


def parameters(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public(cls):
    return [name for name in dir(cls) if not name.startswith("_")]


def calls():
    """The parameters of all that users call. They build no results themselves."""
    found = {}
    for name in [*NAMES, "Coefficients"]:
        thing = operator.attrgetter(name)(distbcg)
        if inspect.isfunction(thing) or name in ("BlockCG", "KSP", "AMG", "History", "pymatsolver.Solver"):
            found[name] = parameters(thing)
        for member in public(thing) if inspect.isclass(thing) else ():
            method = getattr(thing, member, None)
            if inspect.isfunction(method) and method.__module__.startswith("distbcg"):
                found[f"{name}.{member}"] = parameters(method)
    return found


def attributes():
    A, seen = distbcg.gallery.poisson2d(4, 4), []
    b = A.createVecLeft()
    b.set(1)
    result = distbcg.solve(A, b, keep_coefficients=True, monitor=seen.append)
    lanczos = distbcg.block_lanczos(A, b, 1)
    things = [result, result.history, result.statistics, result.coefficients, seen[0], lanczos]
    things += distbcg.bilinear(A, b), distbcg.KSP(), distbcg.AMG()
    return {
        "distbcg": list(distbcg.__all__),
        "Reason": list(distbcg.Reason.__members__),
        **{type(thing).__name__: public(thing) for thing in things},
    }


def flags(parser):
    (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{command} {word}": [repr(action.default), action.nargs, list(action.choices or ())]
        for command, its in {"": parser, **commands.choices}.items()
        for position, action in enumerate(its._actions)
        if action is not commands
        for word in action.option_strings or [f"{action.metavar} at {_place(its, position)}"]
    }


def _place(parser, position):
    return sum(not action.option_strings for action in parser._actions[:position])


def describe(parser):
    from distbcg.options import Options

    options = {field.name: repr(field.default) for field in dataclasses.fields(Options)}
    return {"calls": calls(), "attributes": attributes(), "options": options, "flags": flags(parser)}


def dump(surface):
    """One line for each name."""
    parts = (
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in names.items()) + "\n}"
        for part, names in surface.items()
    )
    return "{\n" + ",\n".join(parts) + "\n}"


if __name__ == "__main__":
    from distbcg.cli.main import make_parser

    print(dump(describe(make_parser())))
