"""Every public function and class explains its arguments, and has an example that runs."""

import doctest
import inspect
import operator
import re

import pytest
import surface
from support import ROOT, run

import distbcg

NAMES = [*surface.NAMES, "Coefficients", *(f"BlockCG.{name}" for name in surface.public(distbcg.BlockCG))]


@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs(name):
    text = inspect.getdoc(operator.attrgetter(name)(distbcg))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert any(line.want for line in example.examples)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("name", NAMES)
def test_every_argument_and_field_is_named(name):
    thing = operator.attrgetter(name)(distbcg)
    text = inspect.getdoc(thing).partition("Example:")[0]
    if name not in ("Reason", "Coefficients"):  # nobody calls these
        arguments = [word for word in inspect.signature(thing).parameters if not re.match("_|self", word)]
        assert [word for word in arguments if not re.search(rf"^ +(\w+, )*{word}[,:]", text, re.M)] == []
    if inspect.isfunction(thing):
        assert ("Returns:" in text) == (inspect.signature(thing).return_annotation != "None")


def test_the_readme_example_shows_block_cg_and_both_bounds(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    (tmp_path / "example.py").write_text(code)
    done = run(tmp_path / "example.py")
    assert done.returncode == 0, done.stderr
    iterations, lower, upper = map(float, re.findall(r"\d[\d.e-]*", done.stdout)[:3])
    assert iterations > 5 and 0 < lower < upper < 10 * lower
