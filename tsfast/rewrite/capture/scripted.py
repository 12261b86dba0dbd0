"""Calls of a `torch.jit.script` function. A graph holds each of them as one node."""

import functools
import re
from typing import Any

from torch.jit import ScriptFunction
from torch.overrides import handle_torch_function

from tsfast.host.private import call_tracer

# In TorchScript's text: an effect, a read of a tensor's values, or a size that depends on them.
_UNPREDICTABLE = re.compile(
    r"= (?!aten::|prim::(Constant|If|Loop|List|Tuple|Un|un|Raise|NumTo|device|dtype|min|max))"
    r"|prim::Print|aten::where\([^,]*\)"
    r"|aten::(Bool|Int|Float|Complex|item|\w*Implicit|equal|allclose|\w*nonzero\w*|\w*unique\w*"
    r"|index|argwhere|masked_select|bincount|repeat_interleave|one_hot|tensor_split|_pack\w*"
    r"|save|backward|grad|requires_grad_|manual_seed|set_\w*|as_strided)\("
)


def is_predictable(function: ScriptFunction) -> bool:
    """Whether the shapes of its arguments decide what it writes, draws and returns."""
    return not _UNPREDICTABLE.search(str(function.inlined_graph))


@functools.cache
def show_calls_to_the_tracer() -> None:
    """torch tells no mode of such a call. Outside a capture the wrapper only passes it on."""
    call = ScriptFunction.__call__

    def traced_call(function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if call_tracer():
            return handle_torch_function(function, (), *args, **kwargs)
        return call(function, *args, **kwargs)

    ScriptFunction.__call__ = traced_call  # type: ignore[method-assign, assignment]
