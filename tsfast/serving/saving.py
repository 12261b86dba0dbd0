"""Writes a frozen model's plans as one safetensors file, which loading.py runs without torch."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from safetensors.numpy import save_file
from torch import Tensor

from tsfast.host.files import replacing
from tsfast.rewrite.capture import structure
from tsfast.serving.constants import as_bytes
from tsfast.serving.frozen import Frozen
from tsfast.serving.loading import FORMAT, FORMAT_VERSION, checksum_of
from tsfast.serving.plan import Plan


def _described(result: Any, tensors: Iterator[dict[str, int]]) -> dict[str, Any]:
    """A result's structure, as data. An object of the model's own becomes a dict."""
    if result is Tensor:
        return next(tensors)
    if type(result) is not structure.Container:
        value = result and result.value
        if not isinstance(value, bool | int | float | str | tuple | None):
            raise ValueError(f"a saved plan cannot return a {type(value).__name__}")
        return {"value": value}
    items = [_described(item, tensors) for item in result.items]
    attributes = [(name, _described(item, tensors)) for name, item in result.attributes]
    if issubclass(result.kind, tuple | list):
        return {"tuple" if issubclass(result.kind, tuple) else "list": items}
    return {"dict": attributes if result.keys is None else [*zip(result.keys, items, strict=True)]}


def _variant(plan: Plan, memories: dict[Any, int]) -> dict[str, Any]:
    executable, table = plan.executable, plan.executable.table
    if executable.left_to_torch:
        names = ", ".join(executable.left_to_torch)
        raise ValueError(f"the plan cannot be saved, as these operators are left to torch: {names}")
    if any(x["dtype"] == "bfloat16" for x in table["inputs"] + table["outputs"]):
        raise ValueError("NumPy has no bfloat16, so a saved plan cannot take or return it")
    numbers = iter(range(len(plan.sources)))
    tensors = ({"output": next(numbers)} if x is None else {"argument": x} for x in plan.sources)
    return {
        "table": table,
        "constants": [memories.setdefault(x, len(memories)) for x in executable.memories],
        "changed": plan.changed,
        "result": _described(plan.premises.graph.returned, tensors),
    }


def save_plan(frozen: Frozen, path: str | Path, metadata: Any = None) -> None:
    """Writes the plans for the frozen model's example, which `load_plan` runs without torch.

    They take the example's shapes, at any batch size if the samples are independent. Arguments that
    are no tensors keep the example's values. Raises a ValueError that names what stands in the way,
    such as an operator that is left to torch.

    Args:
        metadata: anything that JSON can hold, for the loaded plan's `metadata`.
    """
    if not isinstance(frozen, Frozen):
        raise TypeError(f"save_plan takes the result of tsfast.freeze, got {type(frozen).__name__}")
    plans, memories = frozen._server.plans_like(frozen._example), dict[Any, int]()
    if not plans:
        raise ValueError(f"the frozen model has no plan for its example:\n{frozen.report()}")
    named, tensors = frozen._example.named(frozen._snapshot.model), frozen._example.tensors
    names = [name for x in tensors for name, own in named.items() if own is x]
    if len(names) != len(tensors):
        raise ValueError("the example holds one tensor twice; give each argument its own")
    has_batch = any(1 in plan.executable.symbols.free for plan in plans)
    inputs = []
    for name, x in zip(names, tensors, strict=True):
        is_batched = has_batch and x.shape[:1] == tensors[0].shape[:1]
        shape = ["batch", *x.shape[1:]] if is_batched else [*x.shape]
        inputs.append({"name": name, "dtype": str(x.dtype).removeprefix("torch."), "shape": shape})
    variants = [_variant(plan, memories) for plan in plans]
    description = json.dumps({"inputs": inputs, "variants": variants, "metadata": metadata})
    constants = [as_bytes(memory).clone().numpy() for memory in memories]
    header = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "description": description,
        "checksum": checksum_of(description, constants),
    }
    with replacing(Path(path)) as temporary:
        save_file({str(i): x for i, x in enumerate(constants)}, temporary, header)
