"""What the pickles of formats 1 and 2 name. `tsfast/moved.py` leads their module paths here.

They hold each accelerated module as a call of `_blank`. It loads as its original class, and is
accelerated afresh.
"""

from typing import Any

from torch import nn

from tsfast.rewrite.acceleration import RELEASED_REPORT, accelerate, acceleration_report
from tsfast.rewrite.blocks.cycle import Cycle as Cycle
from tsfast.rewrite.blocks.swap import Calls as Calls
from tsfast.rewrite.blocks.swap import Swap as Swap
from tsfast.rewrite.blocks.swap import has as has
from tsfast.rewrite.blocks.swap import is_served as is_served
from tsfast.rewrite.blocks.swap import rate_of as rate_of
from tsfast.rewrite.blocks.swap import varied_series as varied_series
from tsfast.rewrite.compiling import compile_backend as compile_backend

# Rules now find what these swaps did.
Norm = Patches = Dropout = Swap
Decomposition = MovingAverage = TimeLastDecomposition = TimeLastMovingAverage = Swap


def _blank(original: Any, _swap: Any = None) -> nn.Module:
    def load(module: nn.Module, state: dict[str, Any]) -> None:
        module.__class__ = original
        module.__setstate__(
            {name: x for name, x in state.items() if not name.startswith("_tsfast")}
        )
        report = acceleration_report(accelerate(module))
        if RELEASED_REPORT in state:
            report.extend(state[RELEASED_REPORT])

    return object.__new__(type(original)(original.__name__, (original,), {"__setstate__": load}))
