"""The public names: their docstrings, their signatures and their examples."""

import doctest
import inspect
import re

import pytest

import jaxsbl
from jaxsbl import plot, sklearn

MODULES = jaxsbl, jaxsbl.operators, jaxsbl.observations, jaxsbl.hyperpriors, jaxsbl.problems, plot, sklearn
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}
# Their constructors are private, or are not ours.
NOT_BUILT_BY_USERS = jaxsbl.State, jaxsbl.Prepared, jaxsbl.Status, jaxsbl.Method, jaxsbl.operators.Operator
CALLED = {
    name: value
    for name, value in PUBLIC.items()
    if callable(value)
    and value not in NOT_BUILT_BY_USERS
    and not (inspect.isclass(value) and issubclass(value, Warning))
}


@pytest.mark.parametrize("name", CALLED)
def test_each_argument_and_result_is_described_and_typed(name):
    value = CALLED[name]
    text = inspect.getdoc(value)
    described = {
        word for line in re.findall(r"^    ([\w*, ]+):", text, re.MULTILINE) for word in re.findall(r"\w+", line)
    }
    parameters = inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters.values()
    if inspect.isclass(value) and issubclass(value, tuple):
        parameters = inspect.signature(value).parameters.values()
    named = [one for one in parameters if one.name != "self" and one.name[0] != "_" and one.kind < one.VAR_KEYWORD]
    named = [one for one in named if one.kind != one.VAR_POSITIONAL]
    assert [one.name for one in named if one.name not in described] == []
    assert [one.name for one in named if re.fullmatch(r"(typing\.)?Any", str(one.annotation))] == []
    assert inspect.isclass(value) or "Returns:" in text


EXAMPLES = {name: value for name, value in PUBLIC.items() if callable(value) and ">>>" in (value.__doc__ or "")}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_give_what_they_show(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(EXAMPLES[name]), {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_main_names_have_examples():
    assert {f"jaxsbl.{name}" for name in ("sbl", "tsbl", "posterior", "init", "sweep", "SBLLayer")} <= set(EXAMPLES)
