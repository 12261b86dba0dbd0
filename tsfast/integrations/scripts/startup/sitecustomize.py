"""Python runs this at start-up while its folder is on PYTHONPATH. See `../children.py`.

It imports nothing heavy. The program imports torch when it chooses to, and tsfast follows at the
first call of a module. So settings such as OMP_NUM_THREADS still work from within a script, and a
process that runs no model pays nothing.
"""

import atexit
import contextlib
import importlib
import importlib.util
import os
import sys
from typing import Any

_OPTIONS = os.environ.get("TSFAST_ACCELERATE", "[false, null, []]")  # quiet, graphs and exclude


def _at_first_call(module: Any, /, *args: Any, **kwargs: Any) -> Any:
    import json

    import torch

    if torch.compiler.is_compiling():
        return module._call_impl(*args, **kwargs)
    torch.nn.Module._compiled_call_impl = None
    try:
        from tsfast.integrations.scripts.context import in_this_process
    except ImportError:  # a child that runs in another environment
        return module(*args, **kwargs)
    until_exit = contextlib.ExitStack()
    until_exit.enter_context(in_this_process(*json.loads(_OPTIONS)))
    atexit.register(until_exit.close)
    return module(*args, **kwargs)


class _AfterImport:
    """Waits for the definition of `nn.Module`."""

    def find_spec(self, name: str, *_: Any) -> Any:
        if name != "torch.nn.modules.module":
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        execute = spec.loader.exec_module

        def exec_module(module: Any) -> None:
            execute(module)
            module.Module._compiled_call_impl = _at_first_call

        spec.loader.exec_module = exec_module
        return spec


def _start() -> None:
    folder, own = os.path.dirname(__file__), sys.modules.pop(__name__)
    sys.path[:] = [path for path in sys.path if path != folder]
    sys.meta_path.insert(0, _AfterImport())
    if importlib.util.find_spec(__name__):  # the user's own, which this one has hidden
        importlib.import_module(__name__)
    else:
        sys.modules[__name__] = own


if __name__ == "sitecustomize":
    _start()
