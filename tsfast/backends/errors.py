"""The error that every back end raises when it is asked for what it cannot do."""


class BackendError(RuntimeError):
    """A forced back end or instruction set cannot serve the call."""
