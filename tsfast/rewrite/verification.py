"""Checks a rule's replacement against the nodes that it matched. Equal layers share a verdict."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch.autograd.graph import saved_tensors_hooks
from torch.fx.node import map_arg

from tsfast.backends.precision import operand_dtype
from tsfast.host.private import without_call_tracer
from tsfast.ops.dropout import private_seeds
from tsfast.rewrite import nodes
from tsfast.rewrite.capture.refusal import suppressing_faults
from tsfast.rewrite.graph import Call, Region
from tsfast.rewrite.probe import Probe
from tsfast.rewrite.values import Modes
from tsfast.runtime.compare import RULE, RULE_IN_BFLOAT16
from tsfast.runtime.trees import leaves

_MOST_VERDICTS = 4096
_verdicts: dict[str, str | None] = {}


@contextlib.contextmanager
def apart_from_the_program() -> Iterator[None]:
    """Gradients are on and autocast is off, and no capture or checkpoint sees what runs."""
    hooks, modes = saved_tensors_hooks(torch.detach, lambda x: x), Modes(True, ()).applied()
    with without_call_tracer(), torch.inference_mode(False), torch.enable_grad(), hooks, modes:
        yield


def disagreement(region: Region, call: Call) -> str | None:
    """Why the call does not give the region's results and gradients, or None."""
    return _verdict(_compare_values, region, call)


def keeps_dtypes(region: Region, call: Call) -> bool:
    """Whether the call takes the region's inputs as they are, and gives its results' dtypes."""
    is_mixed = any(map(nodes.is_half, (*region.inputs, *region.inner)))
    is_mixed = is_mixed or region.results[0].meta["modes"].autocast
    return not (is_mixed and _verdict(_compare_dtypes, region, call))


def _verdict(check: Callable[[Region, Call], str | None], region: Region, call: Call) -> str | None:
    setting = check.__name__, repr(call.function), repr(region.results[0].meta["modes"])
    key = nodes.described(region.inner, list(region.results), setting, call.args)
    verdict = _verdicts.get(key, "")
    if verdict == "":
        verdict = "the kernel does not take these arguments"  # unless the check runs to its end
        with suppressing_faults(), apart_from_the_program():
            verdict = check(region, call)
        if len(_verdicts) >= _MOST_VERDICTS:
            _verdicts.clear()
        _verdicts[key] = verdict
    return verdict


def _compare_dtypes(region: Region, call: Call) -> str | None:
    args, kwargs = map_arg((call.args, call.kwargs), nodes.zeros_for)
    with private_seeds(), region.results[0].meta["modes"].applied():
        found = [y.dtype for y in leaves(call.function(*args, **kwargs))]
    return None if found[: len(region.dtypes())] == region.dtypes() else "its dtype differs"


def _compare_values(region: Region, call: Call) -> str | None:
    probe = Probe({}, learns=region.results[0].meta["modes"].grad)
    result = probe.call(call.function, call.args, **call.kwargs)
    probe.run(region.inner)
    theirs = [probe[node] for node in region.results]
    is_rounded = operand_dtype(theirs[0]) is torch.bfloat16  # by torch's "medium" precision
    ours = leaves(result)[: len(theirs)]
    return probe.difference(ours, theirs, RULE_IN_BFLOAT16 if is_rounded else RULE)
