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


@pytest.mark.parametrize(
    "path",
    [
        *("acceleration.accelerate", "acceleration.undo_acceleration", "acceleration.Report"),
        *("acceleration.swapping.as_arguments", "acceleration.capture.compile_backend"),
        *("acceleration.rules.RULES", "freezing.Frozen", "freezing.stored.freeze_run"),
    ],
)
def test_released_names_import_from_their_old_packages(path):
    home, _, name = f"tsfast.integrations.{path}".rpartition(".")
    assert getattr(importlib.import_module(home), name)
    assert tsfast.rewrite.capture.__name__ == "tsfast.rewrite.capture"
