"""What `help` shows of the public names, and the reference that is made from it."""

import dataclasses
import doctest
import inspect
import runpy

import keras
import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf import extend
from floq_tf._src.utils import docstrings
from floq_tf._src.utils.settings import Settings
from tests.helpers import ROOT
from tests.public_members import MEMBERS

PUBLIC = {name: getattr(floq_tf, name) for name in floq_tf.__all__}
PUBLIC |= {f"extend.{name}": getattr(extend, name) for name in extend.__all__}
METHODS = {
    f"{owner}.{name}": getattr(PUBLIC[owner], name)
    for owner, names in MEMBERS.items()
    for name in names.split()
    if not name.startswith("_")
}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described_and_there_is_an_example(name):
    value = PUBLIC[name]
    assert ">>> " in value.__doc__
    if name not in ("RunError", "Callback"):  # They take nothing of their own.
        arguments = inspect.signature(value).parameters
        assert [argument for argument in arguments if f"{argument}: " not in value.__doc__] == []
    if isinstance(value, type) and issubclass(value, Settings):
        assert set(docstrings.descriptions(value)) == {x.name for x in dataclasses.fields(value)}


def test_every_public_method_has_a_docstring():
    assert [name for name, method in METHODS.items() if not method.__doc__] == []


def test_the_settings_reference_is_up_to_date():
    script = runpy.run_path(str(ROOT / "docs/write_settings.py"))
    current = script["PAGE"].read_text(encoding="utf-8")
    assert script["page"]() == current, "Run python docs/write_settings.py"


@pytest.mark.slow
def test_the_examples_run(tmp_path, monkeypatch):
    """`fit`'s goes first, since others use its agent and its dataset."""
    names = {"np": np, "tf": tf, "keras": keras, "floq_tf": floq_tf, "extend": extend}
    runner = doctest.DocTestRunner()
    for name, value in ({"fit": floq_tf.fit} | PUBLIC | METHODS).items():
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        test = doctest.DocTestParser().get_doctest(value.__doc__, names, name, None, None)
        runner.run(test, clear_globs=False)
        names = test.globs if name == "fit" else names
    assert runner.failures == 0
    assert runner.tries > len(PUBLIC)
