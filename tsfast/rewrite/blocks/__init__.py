"""Whole modules that no rule could find in a graph: exact shortcuts, and the papers' own modules.

Each swap is a guess from a module's attributes, and stands only if a probe confirms it.
"""

import torch
from torch import nn

from tsfast.host.private import has_hooks
from tsfast.ops.core.children import is_unmodified
from tsfast.rewrite.blocks import algebra, cycle, experts, published
from tsfast.rewrite.blocks.probing import Objection, objection
from tsfast.rewrite.blocks.swap import Swap
from tsfast.rewrite.blocks.swapped import Swapped
from tsfast.rewrite.report import OTHER_MASKS, Entry, Report

SWAPS: tuple[type[Swap], ...] = (
    published.TimeEmbModel,
    published.TFDNetModel,
    published.TFDNetBlock,
    algebra.Inception,
    algebra.AutoCorrelation,
    algebra.FourierBlock,
    algebra.FourierBlockInPlace,
    algebra.FourierCross,
    algebra.FourierCrossComplex,
    algebra.FourierCrossSoftmax,
    algebra.LegendreStates,
    algebra.LowestModes,
    cycle.Cycle,
    experts.Experts,
)


def _candidates(layer: nn.Module) -> list[type[Swap]]:
    if type(layer).__module__.startswith(("tsfast.", "torch.")):
        return []
    return [swap for swap in SWAPS if swap.matches(layer)]


def _obstacle(layer: nn.Module, swap: type[Swap]) -> Objection | None:
    if "forward" in vars(layer):
        return Objection("its forward was replaced on the instance")
    for name, part in list(layer.named_modules())[1:] if swap.replaces_children else ():
        if not is_unmodified(part, type(part)):
            return Objection(f"a fused kernel would skip the hooks or other changes on its {name}")
        if isinstance(part, nn.Dropout) and type(part) is not nn.Dropout:
            return Objection(f"its {name} is not torch's own Dropout")
        if isinstance(getattr(part, "weight", None), torch.Tensor) and part._modules:
            return Objection(f"its {name} is adapted or parametrized")
    return None


def hooked_parts(model: nn.Module) -> list[nn.Module]:
    """The modules whose hooks may keep a block that holds them from being swapped."""
    blocks = [layer for layer in model.modules() if _candidates(layer)]
    return [x for block in blocks for x in block.modules() if x is not block and has_hooks(x)]


def swap_blocks(model: nn.Module, report: Report) -> list[tuple[nn.Module, Swapped]]:
    """Swaps each module that passes its probe, and returns those."""
    default = next((weight.device for weight in model.parameters()), torch.device("cpu"))
    chosen, covered = [], set[nn.Module]()
    for name, layer in model.named_modules():
        device = next((weight.device for weight in layer.parameters()), default)
        failures = []
        for swap in [] if layer in covered else _candidates(layer):
            if found := _obstacle(layer, swap) or objection(layer, swap, device):
                failures.append((not found.is_close, Entry(name, swap.kind, found.reason)))
                continue
            parts = set(layer.modules()) if swap.replaces_children else {layer}
            drops = any(isinstance(part, nn.Dropout) for part in parts)
            entry = Entry(
                name, swap.kind, "; ".join(filter(None, (swap.note, OTHER_MASKS * drops)))
            )
            report.swapped.append(entry)
            chosen.append((layer, Swapped(layer, swap, entry)))
            covered |= parts
            break
        else:
            if failures:  # of several guesses, the closest
                report.skip(min(failures, key=lambda failure: failure[0])[1])
    for layer, swapped in chosen:
        swapped.install(layer, report)
    return chosen
