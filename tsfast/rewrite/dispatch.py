"""Serves each call of a module by a captured graph, or else by the module's own code.

Every module of an accelerated model has a dispatcher. A graph holds the submodules' calls too,
so theirs come into play only under a parent that runs as Python, or that is never called.
"""

import enum
import threading
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import torch
from torch import nn
from torch.compiler import is_compiling

from tsfast.host import private
from tsfast.host.private import called_module, is_intercepted, own_call
from tsfast.rewrite.call import Call
from tsfast.rewrite.capture.calls import Miss
from tsfast.rewrite.capture.refusal import Raised, Uncapturable
from tsfast.rewrite.capture.trace import Trace, traces_of
from tsfast.rewrite.capture.tracing import Setting
from tsfast.rewrite.captured import Captured
from tsfast.rewrite.isolation import is_strict
from tsfast.rewrite.patience import PAYBACK, SIGHTINGS, Patience
from tsfast.rewrite.ranges import SeenSizes, graphs_for_range
from tsfast.rewrite.report import Entry
from tsfast.rewrite.rule import Goal

if TYPE_CHECKING:
    from tsfast.rewrite.acceleration import AccelerationState

_MOST_SIGNATURES, _MOST_VARIANTS = 64, 6
_UNSERVED: Any = object()


class _Urge(enum.Enum):
    """What a parent that runs as Python asks of its submodules."""

    WAIT = enum.auto()  # the parent may soon have a graph of its own
    COUNT = enum.auto()
    NOW = enum.auto()  # the parent was due a graph, and has none


class _Thread(threading.local):
    urge = _Urge.COUNT


_thread = _Thread()


class Dispatcher:
    """It sits in the module's `CALL_SLOT`, so that the module keeps its class."""

    def __init__(self, module: nn.Module, path: str, acceleration: "AccelerationState") -> None:
        self.module, self.path, self.acceleration = module, path, acceleration
        self._graphs: dict[Hashable, list[Captured]] = {}
        self._patience = Patience(16 if acceleration.any_size else 4)
        self._recomputed_patience = Patience(32)
        self._range_patience, self._sizes = Patience(), SeenSizes()
        self._left_to_python: set[int] = set()  # hashes of signatures that may be recomputed
        self._counts = {"graph": 0, "python": 0}
        self._calls_since_graph, self._has_trained = 0, False

    def __reduce__(self) -> tuple[Any, ...]:
        """For a module whose own `__getstate__` keeps the slot. A copy captures its own graphs."""
        is_root = vars(self.module).get(self.acceleration.ATTRIBUTE) is self.acceleration
        return (getattr, (self.acceleration, "root")) if is_root else (type(None), ())

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if is_compiling():
            return own_call(self.module)(*args, **kwargs)
        module = called_module(self.module)  # a shallow copy shares the slot
        if module is not self.module or is_intercepted():
            return own_call(module)(*args, **kwargs)
        if self.acceleration.on_call:
            self.acceleration.on_call()
        if self.acceleration.hooked:
            self.acceleration.retry_blocks()
        try:
            call = Call(module, args, kwargs)
        except RuntimeError:  # from a tensor without strides
            return own_call(module)(*args, **kwargs)
        graphs = self._graphs.get(call.signature)
        if graphs and (result := self._serve(graphs, call)) is not _UNSERVED:
            return result
        if (result := self._serve(self._range_graphs(call), call)) is not _UNSERVED:
            return result
        urge = _Urge.NOW if graphs else _thread.urge
        if call.tensors and self._is_due(call):
            graphs, urge = self._capture(call), _Urge.NOW
            if (result := self._serve(graphs, call)) is not _UNSERVED:
                return result
        elif urge is _Urge.COUNT and call.tensors and self._may_soon_capture(call):
            urge = _Urge.WAIT
        return self._run_python(call, urge)

    def _range_graphs(self, call: Call) -> list[Captured]:
        """Those for any such number of rows. They are captured now, if that is due."""
        rows = call.row_range()
        if rows is None:
            return []
        signature = call.signature_for(rows)
        graphs = self._graphs.get(signature, [])
        if any(graph.inputs(call.tensors) is not None for graph in graphs):
            return graphs
        if self._sizes.keep_changing(signature, call) and _thread.urge is not _Urge.WAIT:
            number = sum(self._counts.values())
            if self._range_patience.is_due(signature, number, at_once=True):
                return self._capture(call, rows)
        return []

    def _serve(self, graphs: list[Captured], call: Call) -> Any:
        for graph in graphs[::-1]:
            inputs = graph.inputs(call.tensors)
            if inputs is None:
                continue
            try:
                outputs = graph.function(*call.tensors, *inputs)
            except Miss:
                self._note_miss(graphs, graph, call)
                continue
            except Exception as error:
                if graph.has_effects or call.recomputed:
                    raise
                failure = error
            else:
                self._note_hit(graph, call)
                return graph.finish(outputs)
            # The module's own code now catches that error, or raises it from its own line.
            self._note_miss(graphs, graph, call)
            result = self._run_python(call, _Urge.COUNT)
            if is_strict() and not graph.catches:
                raise failure
            return result
        return _UNSERVED

    def _run_python(self, call: Call, urge: _Urge) -> Any:
        self._counts["python"] += 1
        self._calls_since_graph += 1
        self.acceleration.report.calls[self.path] = self._counts
        outer, _thread.urge = _thread.urge, urge
        try:
            return own_call(self.module)(*call.args, **call.kwargs)
        finally:
            _thread.urge = outer

    def _note_hit(self, graph: Captured, call: Call) -> None:
        self._counts["graph"] += 1
        self._calls_since_graph = 0
        graph.hits += 1
        if graph.hits == PAYBACK:
            self._patience_for(call, graph.rows).unpaid -= 1

    def _patience_for(self, call: Call, rows: range | None) -> Patience:
        if rows:
            return self._range_patience
        return self._recomputed_patience if call.recomputed else self._patience

    def _note_miss(self, graphs: list[Captured], graph: Captured, call: Call) -> None:
        """A graph that was started in vain too often costs more than it saves."""
        graph.misses += 1
        if graph.misses > 2 + graph.hits // 4 and graph in graphs:
            graphs.remove(graph)
            self._patience_for(call, graph.rows).unpaid += graph.hits >= PAYBACK
            self._skip("", "the path that it takes depends on the values, and changes often")

    def _is_due(self, call: Call) -> bool:
        if call.recomputed:  # the answer must be the same for both passes
            if self._recomputed_patience.is_exhausted:
                self._left_to_python.add(hash(call.signature))
            return hash(call.signature) not in self._left_to_python
        number, inherited = sum(self._counts.values()), self.acceleration.inherited
        if not number and call.title(self.path, self.module.training) in inherited:
            return True
        if _thread.urge is _Urge.WAIT:
            return False
        starts_a_fit = self.acceleration.expects_fit and self._is_first_training_call()
        at_once = _thread.urge is _Urge.NOW or self.acceleration.any_size or starts_a_fit
        return self._patience.is_due(call.signature, number, at_once)

    def _is_first_training_call(self) -> bool:
        if self._has_trained or not (self.module.training and torch.is_grad_enabled()):
            return False
        self._has_trained = True
        return True

    def _may_soon_capture(self, call: Call) -> bool:
        is_early = self._calls_since_graph < 2 * SIGHTINGS
        return is_early and not self._patience.has_failed(call.signature)

    def prepare(self, call: Call) -> bool:
        """Captures ahead of the call. Returns whether a graph will serve it."""
        graphs = self._graphs.get(call.signature, [])
        if any(graph.inputs(call.tensors) is not None for graph in graphs):
            return True
        return bool(call.tensors and self._capture(call))

    def _capture(self, call: Call, rows: range | None = None) -> list[Captured]:
        """The graphs for this call, or for `rows`, with new ones. The module is left as it was."""
        acceleration = self.acceleration
        with acceleration.lock:
            acceleration.install_within(self.module, self.path)
            acceleration.report.calls[self.path] = self._counts
            try:
                found = self._rewritten(call, rows)
            except Uncapturable as refusal:
                self._note_refusal(call, rows, refusal)
                return []
            acceleration.withdraw_refusals(self.module)
            title = call.title(self.path, self.module.training, rows)
            for graph in found:
                graph.rows, graph.report.graphs[title] = rows, graph.source
                acceleration.report.extend(graph.report)
            if not call.recomputed and self._is_of_no_use(found[-1]):
                vars(self.module)[private.CALL_SLOT] = None
            return self._keep(call, rows, found)

    def _rewritten(self, call: Call, rows: range | None) -> list[Captured]:
        def traced(args: Any, kwargs: Any) -> list[Trace]:
            return traces_of(self.module, args, kwargs, Setting(call.recomputed), self.path)

        def rewritten(trace: Trace) -> Captured:
            return Captured(trace, Goal.EAGER, self.acceleration.any_size)

        try:
            if rows:
                return graphs_for_range(call, rows, traced, rewritten)
            return [*map(rewritten, traced(call.args, call.kwargs))]
        except Exception:  # someone else's code, in a form that nothing here foresaw
            if is_strict():
                raise
            raise Uncapturable("tsfast could not follow its code") from None

    def _is_of_no_use(self, graph: Captured) -> bool:
        """A single layer that no rule changes is faster with no dispatcher at all."""
        module = self.module
        is_single = not any(True for _ in module.children()) and self is not self.acceleration.root
        is_idle = isinstance(module, nn.Dropout) and not module.training
        is_installed = vars(module).get(private.CALL_SLOT) is self
        return is_single and is_installed and not is_idle and not graph.is_rewritten

    def _keep(self, call: Call, rows: range | None, found: list[Captured]) -> list[Captured]:
        patience, signature = self._patience_for(call, rows), call.signature_for(rows)
        patience.note_capture(signature)
        graphs = [*self._graphs.pop(signature, []), *found]
        if not call.recomputed:
            del graphs[:-_MOST_VARIANTS]
            self._forget_oldest()
        if patience.is_exhausted and len(graphs) > len(found):
            self._skip("", f"{graphs[0].inputs.culprit()} keeps changing")
        self._graphs[signature] = graphs
        return graphs

    def _forget_oldest(self) -> None:
        ordinary = [
            key for key, found in self._graphs.items() if not any(x.recomputed for x in found)
        ]
        for signature in ordinary[:-_MOST_SIGNATURES]:
            del self._graphs[signature]

    def _note_refusal(self, call: Call, rows: range | None, refusal: Uncapturable) -> None:
        if call.recomputed:
            self._left_to_python.add(hash(call.signature))
        else:
            self._patience_for(call, rows).note_failure(call.signature_for(rows), refusal.lasting)
        if isinstance(refusal, Raised):  # its own code now raises that error, if it is one
            return
        entry = self._skip(refusal.place, refusal.reason)
        if not refusal.lasting:
            self.acceleration.passing_refusals.append((self.module, entry))

    def _skip(self, place: str, reason: str) -> Entry:
        name = " at ".join(filter(None, (self.path, place)))
        entry = Entry(name, "graph", f"it runs as Python, because {reason}")
        self.acceleration.report.skip(entry)
        return entry
