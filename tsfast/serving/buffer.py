"""Gives each value of a plan its place in one buffer."""

from collections.abc import Sequence

from torch import Tensor

from tsfast.host.private import storage_key
from tsfast.serving.steps import PlanStep
from tsfast.serving.views import varies


def places_of(
    steps: Sequence[PlanStep], inputs: list[Tensor], outputs: list[Tensor]
) -> tuple[dict[int, int], int]:
    """The lowest free place for each storage, for as long as it is needed, and the bytes in all."""
    used = [step.reads() + step.writes() for step in steps]
    uses = [[x for x in xs if varies(x)] for xs in (inputs, *used, outputs)]
    last = {storage_key(x): time for time, tensors in enumerate(uses) for x in tensors}
    places: dict[int, int] = {}
    taken: list[tuple[int, int, int]] = []  # start, end, time of last use
    total = 0
    for time, tensors in enumerate(uses):
        taken = [span for span in taken if span[2] >= time]
        for x in tensors:
            if (key := storage_key(x)) in places:
                continue
            size, place = (x.untyped_storage().nbytes() // 64 + 1) * 64, 0
            for start, end, _ in sorted(taken):
                if place + size <= start:
                    break
                place = end
            places[key], total = place, max(total, place + size)
            taken.append((place, place + size, last[key]))
    return places, total
