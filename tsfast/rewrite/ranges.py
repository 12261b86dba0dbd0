"""One graph for a range of batch sizes, for a module whose number of rows keeps changing.

An expert behind a router is the usual case. The traced calls are run again at both ends of the
range, without the user's code. Sizes grow with the rows, so if that code would have learned the
same about them at both ends, it does the same in between. If the rules also wrote the same program
twice, then that program holds no size.
"""

import copy
from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.fx.node import map_arg

from tsfast.host import private
from tsfast.rewrite import nodes
from tsfast.rewrite.capture.draws import Recording
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.trace import Trace
from tsfast.rewrite.captured import Captured
from tsfast.rewrite.invocation import Invocation
from tsfast.rewrite.values import ANY_ARGUMENT, Value
from tsfast.runtime.recorder import span_of

_DEPENDS = "its number of rows keeps changing, and its code depends on that number"


def _with_rows(x: Tensor, count: int) -> Tensor:
    """With the same strides. Its rows repeat those of x."""
    shape = (count, *x.shape[1:])
    resized = torch.empty_strided(shape, x.stride(), dtype=x.dtype, device=x.device)
    return resized.copy_(x.detach()[torch.arange(count) % len(x)]).requires_grad_(x.requires_grad)


def _resized(trace: Trace, argument_count: int, rows: int) -> Trace:
    """The trace that a call with so many rows would have left."""
    resized, recording = copy.copy(trace), Recording(is_private=True)
    graph, evidence = copy.deepcopy(trace.graph), copy.copy(trace.evidence)
    resized.graph, resized.evidence = graph, evidence
    evidence.inputs, evidence.draws = list(evidence.inputs), recording.draws
    twins = dict(zip(trace.graph.nodes, graph.nodes, strict=True))
    for i, node in zip(range(argument_count), graph.nodes, strict=False):
        evidence.inputs[i] = _with_rows(evidence.inputs[i], rows)
        node.meta["value"] = Value.of(evidence.inputs[i], ANY_ARGUMENT)
    results = dict(zip(graph.nodes, evidence.fresh_inputs(), strict=False))
    unsaved = saved_tensors_hooks(lambda _: None, lambda x: x)
    with private.without_autocast_cache(), unsaved, recording:
        for node, twin in twins.items():
            if node.op.startswith("call"):
                with node.meta["modes"].applied():
                    twin.meta = nodes.evaluate(twin, results)
            for asked in trace.questions.get(node, ()):
                args, kwargs = map_arg((asked.args, asked.kwargs), lambda x: results[twins[x]])
                if asked.function(*args, **kwargs) != asked.answer:
                    raise Uncapturable(_DEPENDS)
    resized.steps = [twins[x] for x in trace.steps]
    resized.module_calls = [*map(copy.copy, trace.module_calls)]
    for call in resized.module_calls:
        call.args, call.kwargs = map_arg((call.args, call.kwargs), twins.__getitem__)
    return resized


def graph_for(trace: Trace, call: Invocation, build: Callable[[Trace], Captured]) -> Captured:
    """One that serves any size in `call.rows`. Raises `Uncapturable`."""
    assert call.rows
    if not all(type(x) is Tensor and span_of(x[0]) <= x.stride(0) for x in call.tensors):
        raise Uncapturable("its number of rows keeps changing, and they are interleaved in memory")
    try:
        ends = [_resized(trace, len(call.tensors), call.rows[end]) for end in (0, -1)]
    except Exception:  # such as a size that no longer fits a weight's
        raise Uncapturable(_DEPENDS) from None
    fewest, most = map(build, ends)
    if not most.is_same_program(fewest):
        raise Uncapturable(_DEPENDS)
    return most
