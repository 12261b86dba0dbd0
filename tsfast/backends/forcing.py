"""Which back end is forced, and which one was when a checkpointed forward pass first ran.

A checkpoint runs its function again during backward, often outside the `use_backend` block of the
first run, and another back end would draw other dropout masks. Autograd numbers its nodes in the
order of their making, so each thread notes the number at which the choice changed, and a call
made while a node is being differentiated takes the choice under which that node was made.
"""

import collections
import threading

from tsfast.host import private

_MOST_CHANGES = 1 << 16

Changes = collections.deque[tuple[int, str | None]]


class _Forced(threading.local):
    latest: Changes | None = None  # of any thread: a GPU's backward runs in a thread of its own

    def __init__(self) -> None:
        self.name: str | None = None
        self.entered_in = -1  # the backward pass in which the innermost block began
        self.changes: Changes = collections.deque([(0, None)], _MOST_CHANGES)
        self.last_call = 0

    def note(self, name: str | None) -> None:
        """The nodes made since the last call belong to `name`."""
        if name != self.changes[-1][1]:
            self.changes.append((self.last_call, name))
        self.last_call = private.next_node_number()


forced = _Forced()


def enter(name: str | None, entered_in: int | None = None) -> tuple[str | None, int]:
    """Forces `name`, and returns the arguments that undo this."""
    previous = forced.name, forced.entered_in
    forced.name = name
    forced.entered_in = private.backward_pass_number() if entered_in is None else entered_in
    # A block within such a checkpoint is run again with it, and must not count for all of it.
    if not private.in_nonreentrant_checkpoint():
        forced.last_call = private.next_node_number()
        forced.note(name)
        if private.backward_pass_number() < 0:
            _Forced.latest = forced.changes
    return previous


def current(on_cpu: bool) -> str | None:
    if _Forced.latest is None:
        return forced.name
    name, node = forced.name, private.running_node_number()
    if node is not None and not (name and forced.entered_in == private.backward_pass_number()):
        changes = forced.changes if on_cpu else tuple(_Forced.latest)
        name = next((then for first, then in reversed(changes) if first <= node), None)
    if not private.in_nonreentrant_checkpoint():
        forced.note(name)
    return name
