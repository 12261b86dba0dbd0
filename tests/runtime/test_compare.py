import math

import pytest
import torch

from tsfast.runtime import compare as tolerances
from tsfast.runtime.compare import BLOCK, EXACT, FROZEN_PLAN, KERNEL_TRIAL, compare, relative_error

NAMED = {k: v for k, v in vars(tolerances).items() if isinstance(v, tolerances.Tolerance)}
SPECIAL = torch.tensor([1.0, math.nan, math.inf, -math.inf])


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("name", sorted(NAMED.keys() - {"EXACT"}))
def test_a_tolerance_separates_errors_at_any_scale(name, dtype, scale):
    tolerance = NAMED[name]
    x = scale * torch.randn(5, 7, dtype=dtype, generator=torch.Generator().manual_seed(0))
    assert compare(x * (1 + 0.9 * tolerance.relative), x, tolerance) is None
    assert "differs by" in compare(x * (1 + 1.1 * tolerance.relative), x, tolerance)


@pytest.mark.parametrize("at", range(4))
@pytest.mark.parametrize("value", SPECIAL.tolist())
def test_nan_and_infinities_must_be_in_the_same_places(at, value):
    changed = SPECIAL.clone()
    changed[at] = value
    is_same = repr(value) == repr(float(SPECIAL[at]))
    assert (compare(changed, SPECIAL, KERNEL_TRIAL) is None) == is_same
    assert relative_error(changed, SPECIAL.double()) == (0 if is_same else math.inf)


def test_an_infinity_hides_no_error_beside_it():
    assert compare(SPECIAL * 2, SPECIAL, KERNEL_TRIAL) == "output differs by 1.0e+00"


def test_a_floor_judges_a_tiny_result_against_the_largest():
    found, wanted = ([torch.ones(3), torch.full((3,), x)] for x in (1e-7, 0.0))
    assert compare(found, wanted, KERNEL_TRIAL) is None
    assert compare(found, wanted, BLOCK[0]).startswith("output[1] differs by")


def test_the_maximum_norm_sees_one_wrong_element():
    wanted = torch.ones(10_000)
    found = wanted.index_fill(0, torch.tensor(5), 1.001)
    assert compare(found, wanted, BLOCK[0]) is None
    assert compare(found, wanted, FROZEN_PLAN) == "output differs by 1.0e-03"


X = torch.ones(2)


@pytest.mark.parametrize(
    ("found", "wanted", "message"),
    [
        ({"a": X, "b": (1, None)}, {"b": (1, None), "a": X}, None),
        ((torch.ones(0), math.nan), (torch.ones(0), float("nan")), None),
        ({"loss": X.half()}, {"loss": X}, "loss differs in dtype"),
        (X[None], X, "output differs in shape"),
        (torch.tensor([10**9 + 1]), torch.tensor([10**9]), "output differs"),
        ((X, 1), (X, True), "output[1] differs"),
        ((X, None), (X, X), "output[1] differs"),
        ([X], [X, X], "the structure of the result differs"),
    ],
)
def test_the_message_names_what_differs(found, wanted, message):
    assert compare(found, wanted, KERNEL_TRIAL) == message


def test_exact_allows_no_rounding():
    assert compare(X.clone(), X, EXACT) is None
    assert compare(X.nextafter(X + 1), X, EXACT)
