"""Compiles a recorded pass into one native call."""

import collections
import contextlib
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host import libraries
from tsfast.host.private import QUICK_EMPTY, profiler_is_on, profiler_range
from tsfast.runtime.program import Program, Step
from tsfast.serving.attention import attention_to_itself, faster_attention
from tsfast.serving.builder import Unsupported
from tsfast.serving.constants import Constants
from tsfast.serving.flow import rewritten
from tsfast.serving.fold import fold
from tsfast.serving.fuse import fuse_formulas, skip_copies
from tsfast.serving.half import half_dtype, lowered_from_half
from tsfast.serving.hidden import is_symbolic
from tsfast.serving.lower import lowered
from tsfast.serving.operators.primitives import small_mlp_as_matmuls
from tsfast.serving.record import Recording, Unplannable
from tsfast.serving.split import part_sizes, split
from tsfast.serving.steps import Matmul
from tsfast.serving.symbols import Symbols, as_data, example_of, is_same
from tsfast.serving.table import Table, as_text
from tsfast.serving.views import is_dense

_REWRITES = skip_copies, attention_to_itself, fold, fuse_formulas, skip_copies, faster_attention
_TRIED_SIZES = 4096
_empty = QUICK_EMPTY["cpu"] or (lambda *x: torch.empty_strided(*x[:2], dtype=x[2], device="cpu"))


class Executable:
    """It serves contiguous tensors like the recorded ones. Each busy thread has its own buffer.

    Attributes:
        is_split: the kernels keep the samples apart, and so could take any number of them.
    """

    def __init__(self, recording: Recording, results: list[Tensor], constants: Constants) -> None:
        symbols, program = recording.layouts.symbols, recording.program
        self.is_general, self.is_split = bool(symbols.free), False
        self.table: dict[str, Any] = {"samples": 1, "thread_samples": 1, "most_samples": 1}
        outputs = [*map(program.locate, results)]
        with symbols.guarding(), recording.layouts if symbols.free else contextlib.nullcontext():
            table = Table(*self._calls(program, outputs, constants), constants)
        self.table |= table.data
        self.memories, self.buffer_bytes = [*table.memories], example_of(table.nbytes)
        self._dtypes = [x.dtype for x in results]
        left = (call["kernel"] for call in self.table["calls"])
        self.left_to_torch = collections.Counter(str(x) for x in left if callable(x))
        if self.is_general and self.left_to_torch:
            raise Unplannable(f"torch runs {next(iter(self.left_to_torch))}")
        self.restrict(symbols)

    def _calls(
        self, program: Program, outputs: list[Tensor], constants: Constants
    ) -> tuple[Any, list[Tensor], list[Tensor]]:
        """The kernel calls for the recorded steps, with their inputs and outputs."""
        steps, inputs = list[Any](program.steps), program.inputs
        if half := half_dtype(steps, inputs):
            builder, outputs = lowered_from_half(steps, inputs, outputs, half)
        else:
            builder = lowered(steps, outputs)
        outputs = [x if is_dense(x) and not x.is_conj() else builder.copy(x) for x in outputs]
        steps = rewritten(builder.steps, outputs)
        batch = 1 if self.is_general else (*inputs[0].shape, 1)[0]
        fewest, most = part_sizes(steps, inputs, outputs) if batch > 1 else (1, 1)
        steps = [x for step in steps for x in small_mlp_as_matmuls(step, min(most / batch, 1))]
        self.is_rounded = bool(half) or any(isinstance(x, Matmul) and x.packed for x in steps)
        steps = rewritten(steps, outputs, *_REWRITES)
        made = ([x] if isinstance(x, Step) else x.calls(constants) for x in steps)
        calls: Sequence[Step] = [*itertools.chain(*made)]
        if batch > 1:
            with contextlib.suppress(Unsupported):
                calls, inputs, outputs = split(calls, inputs, outputs, batch, most)
                self.is_split, samples = True, as_data(Symbols([batch]).value(1))
                self.table = {"samples": samples, "thread_samples": fewest, "most_samples": most}
        return calls, inputs, outputs

    def restrict(self, symbols: Symbols) -> None:
        """Builds the native call, which takes the sizes that pass the symbols' guards."""
        self.symbols, self.table = symbols, self.table | symbols.as_data()
        addresses = [(memory.data_ptr(), memory.nbytes()) for memory in self.memories]
        self._sequence = libraries.sequence(self.table, addresses)

    def shapes(self, inputs: Sequence[Tensor]) -> Any:
        """What `serve` needs for inputs of these sizes; None if it does not take them."""
        found = self._sequence.shapes([size for x in inputs for size in x.shape])
        pairs = zip(found.outputs, self._dtypes, strict=True) if found else ()
        return found and (found, [(tuple(a), tuple(b), dtype) for (a, b), dtype in pairs])

    def serve(self, inputs: list[Tensor], shapes: Any) -> list[Tensor]:
        """Raises an error if the model's code would take another path for these values."""
        outputs = [_empty(*layout) for layout in shapes[1]]
        if profiler_is_on():
            with profiler_range("tsfast::plan"):
                self._sequence.replay(inputs, outputs, shapes[0], torch.get_num_threads())
        else:
            self._sequence.replay(inputs, outputs, shapes[0], torch.get_num_threads())
        return outputs

    def title(self) -> str:
        """The shapes that it takes. Each free size is tried with the others at the example's."""
        sizes = iter(map(self._sizes_for, self.symbols.sizes))
        ranks = (len(x["layout"]) // 2 for x in self.table["inputs"])
        return ", ".join(f"[{', '.join(itertools.islice(sizes, rank))}]" for rank in ranks)

    def _sizes_for(self, size: Any) -> str:
        if not is_symbolic(size):
            return str(size)
        tried, sizes = range(1, max(2 * size.example, _TRIED_SIZES)), self.symbols.sizes
        taken = [
            n
            for n in tried
            if self._sequence.shapes([n if is_same(x, size) else example_of(x) for x in sizes])
        ]
        first, last, is_open = taken[0], taken[-1], taken[-1] > 0.9 * tried[-1]
        span = f"{first} to {last}" if not is_open else "any" if first == 1 else f"{first} or more"
        return span if len(taken) > last - first else f"some of {span}".replace("of any", "sizes")

    def summary(self) -> str:
        kernels = len(self.table["calls"]) - self.left_to_torch.total()
        rest = ", ".join(f"{count} × {name}" for name, count in self.left_to_torch.most_common())
        counts = f"{kernels} kernels in C++"
        if self.is_split:
            counts += f" for up to {self.table['most_samples']} samples at a time"
        return f"{counts}; torch runs {rest}" if rest else f"{counts}, in one call"

    def __str__(self) -> str:
        inputs, outputs = (f"{end} {as_text(self.table[end])}" for end in ("inputs", "outputs"))
        guards = [f"guard {as_text(x)} {relation} 0" for x, relation in self.table["guards"]]
        return "\n".join([inputs, *guards, *map(as_text, self.table["calls"]), outputs])
