"""How a capture ends when the code must stay in Python."""


class Uncapturable(BaseException):
    """Stops the traced pass. It is no `Exception`, so that the model's own handlers let it through.

    Args:
        reason: completes the sentence "It runs as Python, because ...".
        lasting: False if the next call may well succeed, as after a lazy layer's first.
    """

    def __init__(self, reason: str, lasting: bool = True) -> None:
        super().__init__(reason)
        self.reason, self.lasting = reason, lasting
        self.place = ""  # file and line


class Raised(Uncapturable):
    """The module's own code raised an error that it did not catch."""

    def __init__(self) -> None:
        super().__init__("it raised an error", lasting=False)
