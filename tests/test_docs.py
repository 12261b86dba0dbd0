"""Runs the Python examples of each page, in order, as one program, and those of docstrings."""

import doctest
import re
from pathlib import Path

import pandas as pd
import pytest
import torch

from tsfast import ops
from tsfast.data.generated import generate_series

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
}


def test_the_readme_has_an_example_and_never_installs_the_other_package():
    assert "README.md" in EXAMPLES
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    assert not [p for p in pages if re.search(r"pip install tsfast(?![-\w])", p.read_text("utf-8"))]


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series = generate_series(1200, 3)
    pd.DataFrame(series.values, series.timestamps.rename("date"), series.columns).to_csv("load.csv")
    namespace = {"__name__": "example"}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), namespace)
    assert len(namespace) > 2


@pytest.mark.parametrize("name", ops.__all__)
def test_a_layer_has_an_example_and_every_example_runs(name):
    documented, names = getattr(ops, name), {"torch": torch, "ops": ops}
    example = doctest.DocTestParser().get_doctest(documented.__doc__ or "", names, name, None, 0)
    assert example.examples or not isinstance(documented, type)
    assert not doctest.DocTestRunner().run(example).failed
