"""A stand-in for CUDA graph capture, with the same rules, on a CPU.

A capture may not read a value on the host or copy one from it. A replay runs the recorded operators
on the recorded memory, and no Python of the step. So whatever the step decided in Python stays.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from tsfast.backends.cuda_graph import NoHostReads
from tsfast.host.private import storage_key


def tensors(tree):
    return [x for x in tree_leaves(tree) if isinstance(x, torch.Tensor)]


class Capture(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.checked = NoHostReads(torch.device("cpu")).__torch_dispatch__
        self.steps = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if op is torch.ops.aten.lift_fresh.default and args[0].dim():
            raise RuntimeError("a tensor is copied from the host")
        given = tree_map_only(torch.Tensor, torch.Tensor.detach, (args, kwargs))
        result = self.checked(op, types, args, kwargs)
        if not op.is_view and torch.Tag.inplace_view not in op.tags:
            self.steps.append((op, *given, [x.detach() for x in tensors(result)]))
        return result

    def replay(self):
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            for op, args, kwargs, results in self.steps:
                for own, new in zip(results, tensors(op(*args, **kwargs)), strict=True):
                    if storage_key(own) != storage_key(new):
                        own.copy_(new)


class NoLists(torch.overrides.TorchFunctionMode):
    """On a CPU these read memory without an operator."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func in (torch.Tensor.tolist, torch.Tensor.numpy):
            raise RuntimeError(f"{func.__name__} reads values on the host")
        return func(*args, **(kwargs or {}))


def capture(run, device):
    run()
    with NoLists(), Capture() as graph:
        result = run()
    return graph.replay, result
