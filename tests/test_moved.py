import importlib
import operator

import pytest

import tsfast
from tsfast.moved import MOVED


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_a_released_path_gives_the_module_at_its_new_place(old, new):
    module = importlib.import_module(new)
    assert operator.attrgetter(old.removeprefix("tsfast."))(tsfast) is module
    assert importlib.import_module(old) is module and module.__name__ == new


def test_an_unknown_name_is_still_an_error():
    with pytest.raises(AttributeError, match="no attribute 'missing'"):
        tsfast.ops.missing  # noqa: B018
