"""The graphs of one module: when a call is captured, and what is kept of it."""

import time
from collections.abc import Hashable
from typing import Any

from torch import nn

from tsfast.rewrite import ranges
from tsfast.rewrite.capture import calls
from tsfast.rewrite.capture.inputs import Inputs
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.trace import Trace, changes_itself, trace_call, trace_example
from tsfast.rewrite.capture.watching import ModuleCall
from tsfast.rewrite.captured import Captured
from tsfast.rewrite.costs import time_in_torch
from tsfast.rewrite.invocation import Invocation
from tsfast.rewrite.isolation import is_strict
from tsfast.rewrite.report import Entry
from tsfast.rewrite.rule import Goal
from tsfast.rewrite.shared import Mode, Shared
from tsfast.runtime.cache import LASTING_DELAY, SignatureCache

_MOST_SIGNATURES, _MOST_VARIANTS = 64, 6
_MOST_PASSING_FAILURES = 3  # in a row. The last counts as lasting
_TIME_FOR_A_CAPTURE, _TIME_FOR_A_NODE = 5e6, 8e5  # nanoseconds
_MOST_CREDIT, _CREDIT_FOR_A_MISS, _HITS_THAT_PAY = 8, 4, 32


class Graphs:
    """They are kept by signature. Those of one signature differ in their guards."""

    def __init__(self, path: str, shared: Shared, is_block: bool) -> None:
        self.path, self.shared, self.is_block = path, shared, is_block
        self.has_rewritten = False
        self._cache = SignatureCache[list[Captured]](shared.budget, _MOST_SIGNATURES)
        self._sizes = ranges.SeenSizes()
        self._modes: set[Mode] = set()  # in which it has had its free capture
        self._is_range_free = True  # as is its first capture for a range of rows
        self._failures = 0  # passing ones in a row
        self._unsettled: Inputs | None = None  # of the last trace, which changed what it relied on

    def __bool__(self) -> bool:
        return bool(self._cache.entries)

    def clear(self, _: Any = None) -> None:
        self._cache.clear()
        self._unsettled = None
        self.shared.recomputations.drop_finished()

    def fitting(self, call: Invocation) -> list[Captured]:
        """Those for the call's signature, or else for its range of rows. The newest comes first."""
        graphs = self._cache.get(call.signature)
        if graphs is None and self._sizes and (rows := call.row_range()):
            graphs = self._cache.entries.get(call.signature_for(rows))
        if graphs is None and self.is_block:
            graphs = self._cache.entries.get(call.signature_without_sizes())
        return graphs or []

    def has_seen(self, call: Invocation) -> bool:
        """Whether it has graphs for this signature, though their guards may fail."""
        entries = self._cache.entries
        is_general = self.is_block and call.signature_without_sizes() in entries
        return is_general or call.signature in entries

    def is_hopeless(self, call: Invocation) -> bool:
        is_refused = self._cache.failures_delay(call.signature) >= LASTING_DELAY
        is_refused |= self.shared.refused.get((self.path, call.mode), 0) > 0
        return is_refused or self._has_no_range(call)

    def _has_no_range(self, call: Invocation) -> bool:
        rows = call.row_range() if self._sizes else None
        return bool(rows) and self._cache.failures_delay(call.signature_for(rows)) >= LASTING_DELAY

    def is_due(self, call: Invocation, at_once: bool) -> bool:
        """Counts a call that no graph serves."""
        shared, mode = self.shared, call.mode
        if waiting := shared.refused.get((self.path, mode)):
            shared.refused[self.path, mode] = waiting - 1
            return False
        is_first = mode not in self._modes
        if is_first and not at_once:
            is_known = call.title(self.path) in shared.inherited
            at_once = is_known or mode in shared.expected_modes
        at_once = (is_first and at_once) or shared.any_size or self._failures > 0
        at_once |= self.is_block and not self.has_seen(call)  # it gains too much to wait
        if self._cache.is_due(call.signature, at_once and not self._has_no_range(call), is_first):
            return True
        rows = self._sizes.note(call)
        return bool(rows) and self._cache.is_due(
            call.signature_for(rows), True, self._is_range_free
        )

    def note_hit(self, graph: Captured) -> None:
        graph.hits += 1
        graph.credit = min(graph.credit + 1, _MOST_CREDIT)
        self._cache.note_saved(graph.saved_time)

    def note_miss(self, graph: Captured, call: Invocation, path: str) -> None:
        """A graph that is started in vain too often costs more than it saves."""
        graph.credit -= _CREDIT_FOR_A_MISS
        if graph.credit >= -_MOST_CREDIT:
            return
        with self.shared.lock:
            for signature, graphs in list(self._cache.entries.items()):
                if graphs == [graph]:
                    del self._cache.entries[signature]
                elif graph in graphs:
                    self._cache.entries[signature] = [x for x in graphs if x is not graph]
            if graph.hits < _HITS_THAT_PAY:
                refusal = Uncapturable("its path depends on the values, and changes often")
                refusal.path = path
                self._note_refusal(call, None, refusal)

    def capture(self, module: nn.Module, call: Invocation) -> Any:
        """Makes the call, and returns its result."""
        start = time.perf_counter()
        rows = None if self._has_no_range(call) else self._sizes.note(call)
        recurs = self._unsettled is not None and self._unsettled(call.tensors) is not None
        result, found = trace_call(module, call.args, call.kwargs, self.path)
        self._unsettled = None
        # The program may put back what the call changed, as when it resets a recurrent state.
        if isinstance(found, Trace) and not recurs and found.inputs(call.tensors) is None:
            self._unsettled, found = found.inputs, changes_itself(found, lasting=False)
        self._take(call, rows, found if isinstance(found, Uncapturable) else [found], start)
        return result

    def capture_example(self, module: nn.Module, call: Invocation) -> list[ModuleCall]:
        """Returns the calls that the module makes, if it gets no graph itself."""
        if any(graph.inputs(call.tensors) is not None for graph in self.fitting(call)):
            return []
        start, example = (
            time.perf_counter(),
            trace_example(module, call.args, call.kwargs, self.path),
        )
        if example.is_complete:
            self._take(call, None, example.refusal or example.traces, start)
        elif example.refusal and example.refusal.lasting:
            self._take(call, None, example.refusal, start)
        if not self.has_seen(call):
            self.shared.expected_modes.add(call.mode)
        return [] if self.has_seen(call) else example.inner_calls

    def _take(
        self, call: Invocation, rows: range | None, found: list[Trace] | Uncapturable, start: float
    ) -> None:
        shared, signature = self.shared, call.signature_for(rows)
        with shared.lock:
            graphs = (
                found if isinstance(found, Uncapturable) else self._rewritten(found, call, rows)
            )
            self._is_range_free &= not rows
            shared.report.captures += 1
            shared.report.capture_seconds += time.perf_counter() - start
            if isinstance(graphs, Uncapturable):
                self._note_refusal(call, rows, graphs)
                return
            self._modes.add(call.mode)
            if self.is_block and all(graph.fits_any_shape for graph in graphs):
                signature = call.signature_without_sizes()
            self._keep(signature, graphs, call.title(self.path, rows))

    def _rewritten(
        self, traces: list[Trace], call: Invocation, rows: range | None
    ) -> list[Captured] | Uncapturable:
        goal = Goal(0) if self.shared.options.graphs is False else Goal.EAGER
        graphs = []
        try:
            for trace in traces:
                self._cache.charge(_cost_of(trace) * (2 if rows else 1))
                if rows:
                    graphs.append(ranges.graph_for(trace, call, rows, goal, self.shared.any_size))
                else:
                    graphs.append(Captured(trace, goal, self.shared.any_size))
                graphs[-1].check(trace)
        except Uncapturable as refusal:
            refusal.path = refusal.path or self.path
            return refusal.with_traceback(None)
        except Exception:  # someone else's code, in a form that nothing here foresaw
            if is_strict():
                raise
            return Uncapturable(calls.UNFORESEEN)
        return graphs

    def _keep(self, signature: Hashable, graphs: list[Captured], title: str) -> None:
        shared, self._failures = self.shared, 0
        for graph in graphs:
            graph.report.graphs[title] = graph.source
            shared.report.extend(graph.report)
            self.has_rewritten |= graph.is_rewritten
        for path, entry in list(shared.passing_refusals):
            if _holds(self.path, path):
                shared.passing_refusals.remove((path, entry))
                shared.report.withdraw(entry)
        earlier = self._cache.entries.get(signature, [])
        self._cache.put(signature, [*reversed(graphs), *earlier][:_MOST_VARIANTS], cost=0)
        if len(earlier) > 1 and not earlier[0].hits:
            self._skip("", f"{earlier[0].inputs.culprit()} keeps changing")
            self._cache.note_failure(signature, 0, is_lasting=True)

    def _note_refusal(self, call: Invocation, rows: range | None, refusal: Uncapturable) -> None:
        self._failures += 1
        is_lasting = refusal.lasting or self._failures == _MOST_PASSING_FAILURES
        cost = _TIME_FOR_A_CAPTURE + refusal.steps * _TIME_FOR_A_NODE / 3
        self._cache.note_failure(call.signature_for(rows), cost, is_lasting)
        entry = self._skip(refusal.place, refusal.reason)
        if not is_lasting:
            self.shared.passing_refusals.append((self.path, entry))
            return
        self._failures = 0
        self._modes.add(call.mode)
        self.shared.passing_refusals[:] = [x for x in self.shared.passing_refusals if x[1] != entry]
        # Other shapes would be refused too, and so would the submodules that were running.
        parts = (refusal.path if refusal.local else self.path).split(".")
        for path in {self.path, *(".".join(parts[: i + 1]) for i in range(len(parts)))}:
            if _holds(self.path, path) and not rows:
                self.shared.refused[path, call.mode] = LASTING_DELAY

    def _skip(self, place: str, reason: str) -> Entry:
        name = " at ".join(filter(None, (self.path, place)))
        entry = Entry(name, "graph", f"it runs as Python, because {reason}")
        self.shared.report.skip(entry)
        return entry


def _holds(outer: str, path: str) -> bool:
    return not outer or f"{path}.".startswith(f"{outer}.")


def _cost_of(trace: Trace) -> float:
    nodes = trace.graph.nodes
    return _TIME_FOR_A_CAPTURE + len(nodes) * _TIME_FOR_A_NODE + 2 * time_in_torch(nodes)
