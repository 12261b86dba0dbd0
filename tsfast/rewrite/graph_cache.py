"""The graphs of one module: when a call is captured, and what is kept of it."""

import collections
import functools
import math
import threading
import time
from typing import Any

from tsfast.rewrite import ranges
from tsfast.rewrite.capture.guards import Inputs
from tsfast.rewrite.capture.python_tracer import ModuleCall
from tsfast.rewrite.capture.refusal import Uncapturable, refusal_for
from tsfast.rewrite.capture.trace import Trace, changes_itself, trace_call, trace_example
from tsfast.rewrite.captured import Captured
from tsfast.rewrite.checkpoints import Recomputations
from tsfast.rewrite.costs import time_in_torch
from tsfast.rewrite.invocation import Invocation
from tsfast.rewrite.options import Options
from tsfast.rewrite.report import Entry, Report
from tsfast.rewrite.rule import Goal
from tsfast.runtime.cache import LASTING_DELAY, SIGHTINGS, Budget, SignatureCache

DISTINCT_SIZES = 8  # so many numbers of rows among the latest calls get one graph for their range
_LATEST_CALLS, _RUN, _SHAPES_IN_A_RUN, _MANY_SIGHTINGS = 64, 16, 6, 256
_STEADY = 32  # equal calls in a row. With a dispatcher's sleep among them, they are hundreds
_SERVED = 0, 0
_MOST_SIGNATURES, _MOST_VARIANTS = 64, 6
_MOST_PASSING_FAILURES = 3  # refusals in a row that are not `lasting`. The last counts as such
_TIME_FOR_A_CAPTURE, _TIME_FOR_A_NODE = 5e6, 8e5  # nanoseconds
_ALLOWANCE = 45e6  # for captures that have not paid yet, beside a module's first in each mode
_MOST_CREDIT, _CREDIT_FOR_A_MISS, _HITS_THAT_PAY = 8, 4, 32

Mode = tuple[bool, bool]  # a module's `training`, and whether gradients are on


class Shared:
    """What the modules of one accelerated model have in common."""

    def __init__(self, options: Options, has_small_masks: bool) -> None:
        self.options, self.any_size = options, bool(options.graphs)
        self.has_small_masks = has_small_masks or self.any_size  # see `shared_masks`
        self.report, self.lock = Report(), threading.RLock()
        self.budget = Budget(_ALLOWANCE * (30 if self.any_size else 1))
        self.recomputations = Recomputations()
        self.refused: dict[tuple[str, Mode], int] = {}  # by path: the calls before another attempt
        self.attempted: set[tuple[str, Mode, bool]] = set()  # a path, and whether for a range
        self.expected_modes: set[Mode] = set()  # in which a module's first call is captured


class GraphCache:
    """One module's graphs, by signature. Those of one signature differ in their guards."""

    def __init__(self, path: str, shared: Shared, is_block: bool) -> None:
        self.path, self.shared, self.is_block = path, shared, is_block
        self._cache = SignatureCache[list[Captured]](
            shared.budget, _MOST_SIGNATURES, _MANY_SIGHTINGS, math.inf
        )
        self._latest = collections.deque[tuple[int, int]](maxlen=_LATEST_CALLS)  # their `hashes`
        self._failures = 0  # passing ones in a row
        self._unsettled: Inputs | None = None  # of the last trace, which changed what it relied on

    def clear(self, _: Any = None) -> None:
        self._cache.clear()
        self._unsettled = None

    def fitting(self, call: Invocation) -> list[Captured]:
        """Those for the call's signature, or else for other sizes too. The newest comes first."""
        graphs, entries = self._cache.get(call.signature), self._cache.entries
        if graphs is None and entries:
            graphs = entries.get(call.signature_for(call.row_range()))
            graphs = graphs or entries.get(call.signature_without_sizes())
        return graphs or []

    def is_due(self, call: Invocation, at_once: bool) -> bool:
        """Counts a call that no graph serves, sets its `rows`, and says whether to capture it.

        A steady shape needs no budget, nor does the first capture in each mode. An outer module's
        capture uses that up, unless it stays in Python, or asks for this one `at_once`.
        """
        shared, mode = self.shared, call.mode
        if waiting := shared.refused.get((self.path, mode)):
            shared.refused[self.path, mode] = waiting - 1
            return False
        rows, (own, of_range) = call.row_range(), call.hashes()
        self._latest.append((own, of_range))
        latest = list(self._latest)
        sizes = {exact for exact, ranged in latest if ranged == of_range}
        if len(sizes) >= DISTINCT_SIZES or call.signature_for(rows) in self._cache.entries:
            call.rows = rows
        # It has recurred if it has come a few times, and not by chance among many others.
        is_run = len({*latest[-_RUN:]} - {_SERVED}) <= _SHAPES_IN_A_RUN
        has_recurred = is_run and latest.count((own, of_range)) >= SIGHTINGS
        outer = [] if at_once or self.is_block else _outer_paths(self.path)
        paths = [self.path, *(path for path in outer if (path, mode) not in shared.refused)]
        is_free = shared.attempted.isdisjoint((path, mode, bool(call.rows)) for path in paths)
        at_once = is_free and (at_once or mode in shared.expected_modes)
        is_free |= latest[-_STEADY:] == [(own, of_range)] * _STEADY and not self.fitting(call)
        at_once |= shared.any_size or self._failures > 0 or bool(call.rows) or has_recurred
        at_once |= self.is_block and not self.fitting(call)  # it gains too much to wait
        return self._cache.is_due(call.signature_for(call.rows), at_once, is_free)

    def note_hit(self, graph: Captured) -> None:
        graph.hits += 1
        graph.credit = min(graph.credit + 1, _MOST_CREDIT)
        self._latest.append(_SERVED)
        self._cache.note_saved(graph.saved_time)

    def note_miss(self, graph: Captured, call: Invocation, path: str) -> None:
        """Drops a graph that hands too many calls back to Python. It costs more than it saves."""
        graph.credit -= _CREDIT_FOR_A_MISS
        with self.shared.lock:
            if graph.credit < -_MOST_CREDIT and graph in (graphs := self.fitting(call)):
                graphs.remove(graph)
                if graph.hits < _HITS_THAT_PAY:
                    reason = "its path depends on the values, and changes often"
                    self._note_refusal(call, Uncapturable(reason, path=path))

    def capture(self, call: Invocation) -> Any:
        """Makes the call, and returns its result."""
        start, own = time.perf_counter(), call.hashes()
        recurs = self._unsettled is not None and self._unsettled(call.tensors) is not None
        # After a change of state the call must recur again. Its size still counts for a range.
        others = [x for x in list(self._latest) if x != own]
        self._latest = collections.deque([*others, own], _LATEST_CALLS)
        result, found = trace_call(call.module, call.args, call.kwargs, self.path)
        self._unsettled = None
        # The program may put back what the call changed, as when it resets a recurrent state.
        if isinstance(found, Trace) and not recurs and found.inputs(call.tensors) is None:
            self._unsettled, found = found.inputs, changes_itself(found, lasting=False)
        self._take(call, found if isinstance(found, Uncapturable) else [found], start)
        return result

    def capture_example(self, call: Invocation) -> list[ModuleCall]:
        """Returns the calls that the module makes, if it gets no graph itself."""
        if any(graph.inputs(call.tensors) is not None for graph in self.fitting(call)):
            return []
        start = time.perf_counter()
        example = trace_example(call.module, call.args, call.kwargs, self.path)
        if example.is_complete or (example.refusal and example.refusal.lasting):
            self._take(call, example.refusal or example.traces, start)
        if self.fitting(call):
            return []
        self.shared.expected_modes.add(call.mode)
        return example.inner_calls

    def _take(self, call: Invocation, found: list[Trace] | Uncapturable, start: float) -> None:
        with self.shared.lock:
            try:
                if isinstance(found, Uncapturable):
                    raise found
                self._keep(call, [self._rewritten(trace, call) for trace in found])
            except (Uncapturable, Exception) as error:
                self._note_refusal(call, refusal_for(error))
            self.shared.report.captures += 1
            self.shared.report.capture_seconds += time.perf_counter() - start

    def _rewritten(self, trace: Trace, call: Invocation) -> Captured:
        nodes = trace.graph.nodes
        cost = _TIME_FOR_A_CAPTURE + len(nodes) * _TIME_FOR_A_NODE + 2 * time_in_torch(nodes)
        if (self.path, call.mode, bool(call.rows)) in self.shared.attempted:  # the first is free
            self._cache.charge(cost * (2 if call.rows else 1))
        goal = Goal(0) if self.shared.options.graphs is False else Goal.EAGER
        build = functools.partial(Captured, goal=goal, any_size=self.shared.any_size)
        graph = ranges.graph_for(trace, call, build) if call.rows else build(trace)
        graph.check(trace)
        return graph

    def _keep(self, call: Invocation, graphs: list[Captured]) -> None:
        shared, self._failures = self.shared, 0
        is_general = all(graph.fits_any_shape for graph in graphs)
        signature = call.signature_without_sizes() if is_general else call.signature_for(call.rows)
        shared.attempted.add((self.path, call.mode, bool(call.rows)))
        for graph in graphs:
            shared.report.extend(graph.report)
            shared.report.graphs[call.title(self.path)] = graph.source
        earlier = self._cache.entries.get(signature, [])
        self._cache.put(signature, [*reversed(graphs), *earlier][:_MOST_VARIANTS], cost=0)
        if len(earlier) > 1 and not earlier[0].hits:
            self._skip("", f"{earlier[0].inputs.culprit()} keeps changing")
            self._cache.note_failure(signature, 0, is_lasting=True)

    def _note_refusal(self, call: Invocation, refusal: Uncapturable) -> None:
        self._failures += 1
        is_lasting = refusal.lasting or self._failures == _MOST_PASSING_FAILURES
        cost = _TIME_FOR_A_CAPTURE + refusal.steps * _TIME_FOR_A_NODE / 3
        self._cache.note_failure(call.signature_for(call.rows), cost, is_lasting)
        if is_lasting:
            self._failures = 0
            self._skip(refusal.place, refusal.reason)
            self.shared.attempted.add((self.path, call.mode, bool(call.rows)))
            # Other shapes would be refused too, and so would the submodules that were running.
            inner = _outer_paths(refusal.path) if refusal.local and not call.rows else []
            for path in {self.path, *inner} - {*_outer_paths(self.path)[1:]}:
                self.shared.refused[path, call.mode] = LASTING_DELAY

    def _skip(self, place: str, reason: str) -> None:
        name = " at ".join(filter(None, (self.path, place)))
        entry = Entry(name, "graph", f"it runs as Python, because {reason}")
        self.shared.report.extend(Report(skipped=[entry]))


def _outer_paths(path: str) -> list[str]:
    """The path itself, and those of the modules around it."""
    return [path, *_outer_paths(path.rpartition(".")[0])] if path else [""]
