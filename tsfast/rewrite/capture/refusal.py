"""How a capture ends when the code must stay in Python, and how a graph hands a call back."""

import contextlib
import os
from dataclasses import dataclass


@dataclass(eq=False)
class Uncapturable(BaseException):
    """Why the code stays in Python. It is no `Exception`, so the model cannot catch it."""

    reason: str  # completes the sentence "It runs as Python, because ..."
    lasting: bool = True  # False if the next call may well succeed, as after a lazy layer's first
    local: bool = True  # False if a submodule on its own might be captured despite it
    place: str = ""  # the user's file and line
    path: str = ""  # of the innermost module that was running
    is_error: bool = False  # an operator raised, as it would have in a real call
    steps: int = 0  # the torch calls that had been traced, which tell what the attempt cost


class Miss(Exception):
    """A value or a size is not the one that the graph was captured for.

    Its argument is the path of the module that read it.
    """


def is_strict() -> bool:
    """Whether a fault of tsfast's own is raised. Otherwise the model's own code runs."""
    return os.environ.get("TSFAST_STRICT", "0") != "0"


def suppressing_faults() -> contextlib.AbstractContextManager[None]:
    """For work on someone else's code, which may have a form that nothing here foresaw."""
    return contextlib.nullcontext() if is_strict() else contextlib.suppress(Exception)


def refusal_for(error: BaseException) -> Uncapturable:
    """An unforeseen error of tsfast's own leaves the code in Python too, except in strict mode."""
    if isinstance(error, Uncapturable):
        return error.with_traceback(None)
    if is_strict():
        raise error
    return Uncapturable("tsfast could not follow its code")
