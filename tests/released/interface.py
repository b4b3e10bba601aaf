"""The public interface as plain data, in the form in which each release's is pinned."""

import argparse
import dataclasses
import inspect
import tempfile

import jaxobs as jo
from jaxobs.cli.main import make_parser

REQUIRED = "required"
PLANT = jo.LinearPlant([[0, 1], [0, -1]], [0, 1], [1, 0], G=[0, 1])


def instances():
    """Objects whose attributes are set as they are built, or whose class has no public name."""
    observer = jo.LuenbergerObserver(PLANT, -1)
    with tempfile.TemporaryDirectory() as folder:
        code = jo.export_c(observer, 0.1, folder)
    return {
        "ExportedCode()": code,
        "ExportedCode.live()": code.live(),
        "LiveObserver()": jo.LiveObserver(observer, 0.1),
        "Log.timeline": jo.Log([0, 1], [0, 0]).timeline,
        "Scenario.u": jo.Scenario(PLANT, [0, 1]).u,
        "FunctionalObserver.matrices": jo.FunctionalObserver(PLANT.discretize(0.1)).matrices,
        "LeastSquaresAnalysis()": jo.LeastSquaresAnalysis(PLANT, jo.Delays((0, 1))),
        "DivergenceError()": jo.DivergenceError(""),
        "Sweep()": jo.Sweep(None, {}, {"diverged": None}),
    }


def arguments(function):
    """Each argument as "name kind default", in order."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # A built-in exception's constructor.
        return []
    return [
        f"{p.name} {p.kind.name.lower()} {REQUIRED if p.default is p.empty else repr(p.default)}"
        for p in parameters
        if p.name != "self" and not p.name.startswith("_")
    ]


def members(thing):
    """The arguments of each public method, and None for any other member."""
    kind = thing if inspect.isclass(thing) else type(thing)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxobs")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    if thing is not kind:
        names |= set(dir(thing)) - {name for base in kind.__mro__ for name in vars(base)}
    found = {}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(kind, name, None)
        found[name] = arguments(member) if inspect.isroutine(member) else None
    return found


def calls():
    found = {name: arguments(getattr(jo, name)) for name in jo.__all__}
    classes = {name: getattr(jo, name) for name in jo.__all__ if inspect.isclass(getattr(jo, name))}
    for owner, thing in (classes | instances()).items():
        found |= {f"{owner}.{name}": value for name, value in members(thing).items()}
    found["observer.step"] = arguments(jo.LuenbergerObserver(PLANT, -1).step)
    return found


def bases():
    """What each public class can be caught as, or passed for."""
    return {
        name: [
            base.__name__
            for base in kind.__mro__[1:-1]
            if base.__name__ in jo.__all__ or not base.__module__.startswith("jaxobs")
            if base.__module__.split(".")[0] in ("jaxobs", "builtins") or base.__name__ == "Module"
        ]
        for name in jo.__all__
        if inspect.isclass(kind := getattr(jo, name))
    }


def flags():
    """Every command's options; a positional one goes by its place."""
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for command, parser in commands.choices.items():
        positional = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            for flag in action.option_strings or [positional.index(action)]:
                found[f"{command} {flag}"] = {
                    "takes": action.nargs,
                    "required": action.required,
                    "choices": list(action.choices or []),
                }
    return found
