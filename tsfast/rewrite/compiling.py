"""`torch.compile(model, backend="tsfast")`: the rules on TorchDynamo's graph, then Inductor."""

import copy
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx import Node

from tsfast.host import private
from tsfast.rewrite import nodes
from tsfast.rewrite.capture import calls
from tsfast.rewrite.capture.refusal import suppressing_faults
from tsfast.rewrite.graph import Graph
from tsfast.rewrite.rule import Goal
from tsfast.rewrite.rules import rewrite
from tsfast.rewrite.values import Modes, Value, meta_for


def compile_backend(module: fx.GraphModule, inputs: list[Tensor], **options: Any) -> Any:
    with suppressing_faults():
        if any(isinstance(x, Tensor) for x in inputs) and all(map(_is_plain, module.graph.nodes)):
            module = _rewritten(module)
    return private.inductor(module, inputs, **options)


def _is_plain(node: Node) -> bool:
    """Whether it neither works with memory or autograd itself, nor holds a graph of its own."""
    name = nodes.op(node)
    hooks = "register_hook" in str(node.target)
    return node.op != "get_attr" and name != "stride" and not hooks and not calls.refusal(name)


def _rewritten(module: fx.GraphModule) -> fx.GraphModule:
    module = fx.GraphModule(module, copy.deepcopy(module.graph))
    examples = [node.meta.get("example_value") for node in module.graph.nodes]
    fake_mode = next(x.fake_mode for x in examples if isinstance(x, Tensor))  # type: ignore[attr-defined]
    _simplify(module.graph)
    with fake_mode, private.python_dispatcher(), torch.set_grad_enabled(torch.is_grad_enabled()):
        _annotate(module.graph)
    rewrite(Graph(module.graph, fake_mode=fake_mode), Goal.COMPILED)
    module.recompile()
    return module


def _simplify(graph: fx.Graph) -> None:
    """Takes out idle dropouts, and takes each size from the first node that has it."""
    known: dict[str, Node] = {}
    for node in list(graph.nodes):
        example = node.meta.get("example_value")
        if isinstance(example, torch.SymInt) and known.setdefault(str(example), node) is not node:
            node.replace_all_uses_with(known[str(example)])
        elif nodes.dropout_rate(node) == 0:
            node.replace_all_uses_with(nodes.first(node))
            graph.erase_node(node)


def _annotate(graph: fx.Graph) -> None:
    """Runs the graph on fake tensors, to learn what a trace would have."""
    results: dict[Node, Any] = {}
    memories: dict[int, int] = {}
    for node in graph.nodes:
        value = results[node] = node.meta.get("example_value") if node.op == "placeholder" else None
        if isinstance(value, Tensor):
            memory = memories.setdefault(private.storage_key(value), Value.of(value).memory)
            results[node], value = value.clone(), Value.of(value, memory)
        node.meta = node.meta | meta_for(value, Modes.now())
        if node.op.startswith("call"):
            node.meta = nodes.evaluate(node, results)
