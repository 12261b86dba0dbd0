"""What the Triton kernels use on each GPU target, found without a GPU."""

from typing import Any
from unittest import mock

from tsfast.backends import selection
from tsfast.backends.triton.ahead_of_time import Resources, compile_launch
from tsfast.backends.triton.launch import Launch, recording
from tsfast.bench.cases import Workload
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert
from tsfast.samples.declaration import tensors_in

SHARED_LIMITS = {"sm_80": 99 << 10, "sm_89": 99 << 10, "sm_90": 99 << 10, "gfx942": 64 << 10}


def planned_launches(step: Any) -> list[Launch]:
    """The launches that `step` would make on a GPU. Its tensors must be on the meta device."""
    serving = mock.patch.object(selection, "refusal", lambda *_: None)
    with serving, selection.use_backend("triton"), recording() as launches:
        step()
    return launches


def op_resources(op: str, target: str) -> list[Resources]:
    """Compiles the very launches of forward and backward at the papers' shapes."""
    samples, found = all_samples()[op], []
    for sizes in samples.paper:
        arguments = convert(samples.arguments(**sizes), lambda x: x.to("meta"))
        leaves = [x for x in tensors_in(arguments) if x.requires_grad]
        workload = Workload(lambda a=arguments: tensors_in(samples.op(**a))[0], [], leaves)  # type: ignore[misc]
        found += [compile_launch(launch, target) for launch in planned_launches(workload.step)]
    return found
