"""Changes to other libraries' own code, which last as long as `tsfast.accelerating()`.

A module here has the name of the library's package, and a context manager `installed(notes)`. It
is imported when a model that derives from one of that package's classes first runs.
"""

import contextlib
import importlib
import pkgutil

from torch import nn


class Adapters(contextlib.ExitStack):
    def __init__(self, notes: list[str]) -> None:
        super().__init__()
        self._notes, self._waiting = notes, {x.name for x in pkgutil.iter_modules(__path__)}

    def install_for(self, model: nn.Module) -> None:
        packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
        for name in packages & self._waiting:
            self._waiting.remove(name)
            self.enter_context(importlib.import_module(f"{__name__}.{name}").installed(self._notes))
