"""What users' programs can see of pkvn. ``python tests/interface.py`` prints it, as a release records it."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
from unittest import mock

import pkvn
from pkvn.cli import main

SMALL_RUN = {"grid.points": 12, "time.end": 0.02, "output.state": True}


def parameters(function):
    return [
        {"name": name, "kind": p.kind.name, **({} if p.default is p.empty else {"default": repr(p.default)})}
        for name, p in inspect.signature(function).parameters.items()
    ]


def signatures():
    """Each public function and method with its parameters; pydantic's own members are not ours to keep."""
    found = {}
    for name in pkvn.__all__:
        item = getattr(pkvn, name)
        if not inspect.isclass(item):
            found[name] = parameters(item)
            continue
        for member, value in inspect.getmembers(item):
            ours = inspect.isfunction(value) and value.__module__.startswith("pkvn")
            if ours and (not member.startswith("_") or member in ("__init__", "__enter__", "__exit__")):
                found[f"{name}.{member}"] = parameters(value)
    return found


class _Parsed(Exception):
    pass


def flags(*words):
    """Those of a command, or of each command in the list that it prints instead."""

    def intercept(parser, *_):
        raise _Parsed(parser)

    try:
        with (
            mock.patch.object(argparse.ArgumentParser, "parse_args", intercept),
            contextlib.redirect_stdout(io.StringIO()) as listing,
        ):
            main([*words, "--help"])
    except _Parsed as parsed:
        return {
            " ".join([*words, flag]): {
                "nargs": action.nargs,
                "default": repr(action.default),
                "choices": dict.fromkeys(action.choices or (), True),
            }
            for action in parsed.args[0]._actions
            for flag in action.option_strings or [action.dest.upper()]
        }
    paragraph = next(text for text in listing.getvalue().split("\n\n") if text.startswith("  "))
    names = [line.split()[0] for line in paragraph.splitlines()]
    return {flag: value for name in names for flag, value in flags(*words, name).items()}


def keys(data):
    return {key: keys(value) if isinstance(value, dict) else {} for key, value in data.items()}


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        main(list(words))
    return out.getvalue()


def members(thing):
    return {name: {} for name in dir(thing) if not name.startswith("_")}


def case_keys(section):
    nested = {name: f.annotation for name, f in section.model_fields.items() if hasattr(f.annotation, "model_fields")}
    return {
        name: case_keys(nested[name]) if name in nested else {"default": repr(field.default)}
        for name, field in section.model_fields.items()
    }


def describe():
    case = pkvn.read_case("ns-triad", SMALL_RUN)
    with tempfile.TemporaryDirectory() as out, pkvn.Simulation(case) as simulation:
        summary = pkvn.run(case, out=out)
        result = pkvn.load(out)
        return {
            "names": {name: {} for name in pkvn.__all__},
            "error bases": {name: getattr(pkvn, name).__base__.__name__ for name in ("InputError", "RunError")},
            "signatures": signatures(),
            "Simulation": members(simulation),
            "Result": members(result),
            "Result.psi": members(result.psi),
            "record": keys(dataclasses.asdict(simulation.record)),
            "case": case_keys(pkvn.Case),
            "bundled cases": {line.split()[0]: {} for line in printed("cases").splitlines()},
            "flags": flags(),
            "summary": keys(summary),
            "plan": keys(json.loads(printed("plan", "--json"))),
        }


if __name__ == "__main__":
    print("{", ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in describe().items()), "}", sep="\n")
