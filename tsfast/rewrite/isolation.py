"""Keeps checks and trial runs from reaching the user's model, generators and modes."""

import contextlib
import os
from collections.abc import Iterator

import torch
from torch import Tensor

from tsfast.host import private


def is_strict() -> bool:
    """Whether a fault of tsfast's own is raised. Otherwise the model's own code runs."""
    return os.environ.get("TSFAST_STRICT", "0") != "0"


@contextlib.contextmanager
def apart_from_the_program() -> Iterator[None]:
    """Gradients are on and autocast is off, and no capture or checkpoint sees what runs."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(private.without_call_tracer())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x))
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield
