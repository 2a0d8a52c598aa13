"""What each name in an expression stands for: the variables, parameters, inputs, named terms and helper functions."""

import re
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pkvn.case.schema import MOST_MODES, Model, Samples, Time
from pkvn.errors import InputError
from pkvn.models.equations import Definition, check_comments, read_equations
from pkvn.models.expression import Node, axis, number
from pkvn.models.parser import CLOCK, HELPER, MAX_LENGTH, names_in, parse
from pkvn.models.signals import Signal
from pkvn.models.tokens import NAME, normal, spelt_out

FROM_ZERO = Time(end=0)
_PARAMETERS, _INPUTS = "model.parameters", "model.inputs"


def symbols(
    variables: Sequence[str], model: Model, time: Time = FROM_ZERO, doubts: list[str] | None = None
) -> dict[str, Node]:
    """Each may be an expression in the others, in any order."""
    clock, definitions = Node("time", value=time.origin), dict[str, Definition]()
    table = {CLOCK: clock, **{name: axis(j) for j, name in enumerate(variables)}}
    homes = dict.fromkeys(variables, "a variable")

    def add(name: str, home: str, meaning: Node | Definition) -> None:
        if name in homes:
            raise InputError(f"'{name}' is both {homes[name]} and in {home}; rename one of them.")
        homes[name] = f"in {home}"
        table[name] = meaning if isinstance(meaning, Node) else number(1)  # until its text has been parsed
        if isinstance(meaning, Definition):
            definitions[name] = meaning

    for name, value in model.parameters.items():
        key, name = f"{_PARAMETERS}.{name}", normal(name)
        add(name, _PARAMETERS, Definition(key, name, value) if isinstance(value, str) else number(value))
    for name, given in (model.inputs or {}).items():
        if not re.fullmatch(NAME, name := normal(name)):
            raise InputError(f"{_INPUTS}: rename '{name[:40]}', using letters, digits and '_'.")
        if isinstance(given, str):
            add(name, _INPUTS, Definition(f"{_INPUTS}.{name}", name, given))
        else:
            add(name, _INPUTS, Node("input", (clock,), signal=Signal.through(name, given)))
    for term in read_equations(model.equations, model.parameters)[1] if model.equations else ():
        add(term.name, term.key, term)
    for definition in _in_order(definitions, table):
        table[definition.name] = _meaning(definition, table, doubts)
    return table


def stored_symbols(variables: Sequence[str], model: Mapping[str, Any]) -> dict[str, Node]:
    """For a stored model, which may lack a Python function. Their time is the true one."""
    inputs = {
        name: Samples(**each) if isinstance(each, dict) else each for name, each in model.get("inputs", {}).items()
    }
    return symbols(variables, Model.model_construct(**{**model, "inputs": inputs}))


def _in_order(definitions: Mapping[str, Definition], table: Mapping[str, Node]) -> list[Definition]:
    spellings = {spelt_out(name): name for name in definitions}

    def mentioned(each: Definition) -> set[str]:
        words = set(names_in(each.text[:MAX_LENGTH], each.start, table, exact=each.key.startswith(_PARAMETERS)))
        return {word if word in table else spellings.get(spelt_out(word), word) for word in words - {*each.arguments}}

    try:
        order = list(TopologicalSorter({name: mentioned(each) for name, each in definitions.items()}).static_order())
    except CycleError as cycle:
        names, first = ", ".join(dict.fromkeys(cycle.args[1])), definitions[cycle.args[1][0]]
        if first.key.startswith(_PARAMETERS):
            raise InputError(f"{_PARAMETERS}: {names} is defined through itself; give it as a number.") from None
        raise InputError(
            f"{first.key}: {names} is defined through itself; for a rate, write {first.name}' =."
        ) from None
    return [definitions[name] for name in order if name in definitions]


def _meaning(definition: Definition, table: Mapping[str, Node], doubts: list[str] | None) -> Node:
    key, is_parameter = definition.key, definition.key.startswith(_PARAMETERS)
    check_comments(definition, table)
    # A helper's t stays the time, so that an input or a variable may be written as a function of it.
    is_time = [name == "t" and name not in table for name in definition.arguments]
    places = [table[CLOCK] if timed else axis(MOST_MODES + index) for index, timed in enumerate(is_time)]
    local = {name: place for name, place, timed in zip(definition.arguments, places, is_time) if not timed}
    names = {**table, **local} if local else table
    node = parse(definition.text, names, key, start=definition.start, doubts=doubts, exact_names=is_parameter)
    if is_parameter and not node.is_constant:
        raise InputError(f"{key} must be a constant; a term that depends on t or a variable goes among the equations.")
    if key.startswith(_INPUTS) and node.axes:
        raise InputError(f"{key} may depend on t and parameters only; write what depends on a variable as an equation.")
    return Node(HELPER, (node, *places)) if places else node
