"""What each name in an expression stands for. A parameter may be an expression in the others."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from pkvn.errors import InputError
from pkvn.models.expression import Node, axis, number
from pkvn.models.parser import MAX_LENGTH, parse
from pkvn.models.tokens import normal, spelt_out, tokenize


def symbols(
    variables: Sequence[str], parameters: Mapping[str, float | str], doubts: list[str] | None = None
) -> dict[str, Node]:
    table = {name: axis(j) for j, name in enumerate(variables)}
    texts = {}
    for name, value in parameters.items():
        if normal(name) in variables:
            raise InputError(f"'{name}' is both a variable and in model.parameters; rename one of them.")
        table[normal(name)] = number(1 if isinstance(value, str) else value)  # a text's is set before it is used
        if isinstance(value, str):
            texts[normal(name)] = value
    spellings = {spelt_out(name): name for name in texts}
    needs = {name: _mentioned(text, table, spellings) for name, text in texts.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as cycle:
        names = ", ".join(dict.fromkeys(cycle.args[1]))
        raise InputError(f"model.parameters: {names} is defined through itself; give it as a number.") from None
    for name in filter(texts.__contains__, order):
        table[name] = parse(texts[name], table, key := f"model.parameters.{name}", doubts=doubts, exact_names=True)
        if not table[name].is_constant:
            raise InputError(f"{key} must be a constant; write what depends on t or a variable where it is used.")
    return table


def _mentioned(text: str, table: Mapping[str, Node], spellings: Mapping[str, str]) -> set[str]:
    words = (token.text for token in tokenize(text[:MAX_LENGTH]) if token.kind == "name")
    return {word if word in table else spellings.get(spelt_out(word), word) for word in words}
