"""When a signature is recorded, and that recordings stay within their budget."""

import random

import pytest

from tsfast.runtime.cache import SIGHTINGS, Budget, SignatureCache


def recorded_calls(cache, signatures, cost, saved):
    """The numbers of the calls at which a recording was made."""
    numbers = []
    for number, signature in enumerate(signatures):
        if cache.get(signature):
            cache.note_saved(saved)
        elif cache.is_due(signature):
            cache.put(signature, [signature], cost)
            numbers.append(number)
    return numbers


def test_a_signature_is_recorded_once_it_recurs():
    assert recorded_calls(SignatureCache(Budget(1), 8), "a" * 9, 0, 0) == [SIGHTINGS - 1]


def test_a_rare_signature_is_never_recorded():
    cache = SignatureCache(Budget(1), 8)
    recorded_calls(cache, ("a" * 20 + "b") * 10, 0, 0)
    assert list(cache.entries) == ["a"]


@pytest.mark.parametrize("seed", range(8))
def test_recordings_cost_no_more_than_the_allowance_and_half_of_what_they_saved(seed):
    draw, budget = random.Random(seed), Budget(100)
    signatures = [i // draw.choice((5, 6, 7)) for i in range(1000)]
    numbers = recorded_calls(SignatureCache(budget, 8, sightings=2), signatures, 50, 1)
    assert len(numbers) >= 2
    assert 50 * len(numbers) <= 100 + 1000 / 2 + 25 + 50


def test_savings_pay_for_further_recordings():
    signatures = [i // 200 for i in range(1000)]
    assert len(recorded_calls(SignatureCache(Budget(1), 8), signatures, 50, 1)) == 5
    assert len(recorded_calls(SignatureCache(Budget(1), 8), signatures, 50, 0)) == 1


def test_the_entry_that_has_waited_longest_is_dropped():
    cache = SignatureCache(Budget(1), 2, sightings=1)
    recorded_calls(cache, "abac", 0, 0)
    assert list(cache.entries) == ["a", "c"]


def test_each_failure_doubles_the_wait():
    cache, attempts = SignatureCache(Budget(1), 8), []
    for number in range(16):
        if not cache.get("a") and cache.is_due("a", at_once=True):
            cache.note_failure("a", 0, is_lasting=False)
            attempts.append(number)
    assert attempts == [0, 1, 3, 7, 15]
