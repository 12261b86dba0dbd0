"""The least time that a step can take on this machine: that of its matmuls, or of its bytes."""

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch.utils.flop_counter import flop_registry

from tsfast.bench.cases import Workload
from tsfast.host.private import DispatchMode
from tsfast.host.timing import Runs, interleaved_medians
from tsfast.runtime.trees import leaves

_MATMUL_SIZE, _COPY_FLOATS = 1024, 1 << 24


class MatmulCounter(DispatchMode):
    """Counts the operations of matmuls and convolutions. A complex one takes three real ones."""

    flops = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if count := flop_registry.get(op.overloadpacket):
            factor = 3 if leaves(args)[0].is_complex() else 1
            self.flops += factor * count(*args, **(kwargs or {}), out_val=result)
        return result


@functools.cache
def peak_rates(device: str) -> dict[str, float]:
    """For a large matmul, operations a second in "float32" and "bfloat16"; for a "copy", bytes.

    On a CPU each matmul rate is the best of torch's BLAS and oneDNN, in that precision or more.
    """
    x = torch.rand(_MATMUL_SIZE, _MATMUL_SIZE, device=device)
    source, copy = torch.rand(2, _COPY_FLOATS, device=device)
    operands = {"float32": x, "bfloat16": x.bfloat16()}
    if x.is_cpu and torch.backends.mkldnn.is_available():
        operands["oneDNN"] = x.to_mkldnn()
    runs: Runs = {name: functools.partial(F.linear, y, y) for name, y in operands.items()}
    times = interleaved_medians(runs | {"copy": lambda: copy.copy_(source)}, device, 1, 3)
    rates = {name: 2 * _MATMUL_SIZE**3 / times[name] for name in operands}
    return {
        "float32": max(rates["float32"], rates.get("oneDNN", 0)),
        "bfloat16": max(rates.values()),
        "copy": 2 * source.nbytes / times["copy"],
    }


def share_of_limit(workload: Workload, seconds: float, device: str) -> str:
    """The least possible time of a step over `seconds`, and what sets it.

    A step cannot avoid the reference's matmuls, nor moving its inputs, outputs and gradients once.
    """
    with MatmulCounter() as counter:
        results = workload.reference_step()
    incoming = results[:1] if workload.leaves else []
    moved_bytes = sum(x.nbytes for x in (*workload.inputs, *results, *incoming))
    rates = peak_rates(device)
    least, bound = max(
        (counter.flops / rates["bfloat16" if workload.autocast else "float32"], "matmul"),
        (moved_bytes / rates["copy"], "copy"),
    )
    return f"{least / seconds:.0%} {bound}"
