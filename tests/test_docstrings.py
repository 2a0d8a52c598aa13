"""The public names' documentation is whole, and its examples run."""

import doctest
import inspect
import re
import shutil

import pytest

import pkvn


def public():
    for name in pkvn.__all__:
        yield name, (item := getattr(pkvn, name))
        for member, value in inspect.getmembers(item) if inspect.isclass(item) else ():
            function = value.fget if isinstance(value, property) else value
            if inspect.isfunction(function) and function.__module__.startswith("pkvn") and member[0] != "_":
                yield f"{name}.{member}", value


PUBLIC = dict(public())


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    out = tmp_path_factory.mktemp("example")
    pkvn.run(pkvn.read_case("ns-triad", {"output.state": True, "solver.engine": "stencil"}), out=out)
    return out


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_documented_and_the_example_runs(name, example):
    item, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert text
    function = item.__init__ if inspect.isclass(item) else item
    if inspect.isfunction(function) and function.__module__.startswith("pkvn"):
        signature = inspect.signature(function)
        assert all(re.search(rf"^    {word}: ", text, re.M) for word in signature.parameters if word != "self")
        assert ("Returns:" in text) == (signature.return_annotation is not None)
    shutil.copytree(example, "runs/example")
    test = doctest.DocTestParser().get_doctest(text, {"pkvn": pkvn}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(test)
    assert not failed
    assert attempted or isinstance(item, property)
