"""The public interface as plain data: signatures, the members of classes, and the command line's options."""

import contextlib
import inspect
import io
import sys
from unittest import mock

import lindflow as lf
from lindflow import _cli


def run_command(line):
    """What `lindflow <line>` prints."""
    with mock.patch.object(sys, "argv", ["lindflow", *line.split()]), contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            _cli.main()
        except SystemExit as stop:
            if stop.code:
                raise
    return out.getvalue()


def results():
    """One of each class that is returned but not built by users."""
    system = lf.chain(2)
    state = lf.steady_state(system)
    return {
        "System": system,
        "Reservoir": system.reservoirs["left"],
        "State": state,
        "Run": lf.evolve(system, [0, 1]),
        "Spectrum": lf.spectrum(system),
        "Samples": lf.sample(system, 2, seed=0),
        "HusimiLaw": lf.current_distribution(state, "left", "husimi"),
        "MeasuredLaw": lf.current_distribution(state, "left", "measured"),
    }


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def describe(owner, name):
    """Its parameters if it can be called, an error's public ancestors, and otherwise nothing."""
    if inspect.isdatadescriptor(inspect.getattr_static(owner, name, None)):
        return {}
    value = getattr(owner, name)
    if inspect.isclass(value) and issubclass(value, Exception):
        return {"bases": [base.__name__ for base in value.__mro__]}
    return {"parameters": parameters(value)} if callable(value) and value is not lf.State else {}


def owners():
    return {"lindflow": lf, "lindflow.paper": lf.paper, "lindflow.plot": lf.plot, **results()}


def commands():
    group = _cli.application
    named = {name: group.get_command(None, name) for name in group.list_commands(None)}
    return {
        name: {
            (each.opts[0] if each.param_type_name == "option" else f"argument {place}"): {
                "required": each.required,
                "is_flag": getattr(each, "is_flag", False),
                "default": repr(each.default),
            }
            for place, each in enumerate(command.params)
        }
        for name, command in {"": group, **named}.items()
    }
