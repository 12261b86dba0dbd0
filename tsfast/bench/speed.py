"""The headline cases: their time, their memory, and how near they come to the machine's limits."""

from collections.abc import Iterator

from tsfast.bench.headlines import HEADLINES, SHORTCUTS
from tsfast.bench.measure import VARIANTS, measure, megabytes
from tsfast.bench.table import NO_FIT, Row, Settings, bars, charted
from tsfast.host.processes import in_fresh_process


@charted(bars("speed-up", label="times faster than the best baseline", names=("case",)))
def speed(settings: Settings) -> Iterator[Row]:
    """Headline cases

    float32, forward and backward unless it says inference. The speed-up is over the faster of eager
    PyTorch and torch.compile. Both sides keep freed memory; the default allocator's ratio stands
    beside that. The limit is the time of the step's matmuls or bytes at this machine's peak rate.
    A shortcut is an exact rearrangement that plain PyTorch could use too.
    """
    for name in filter(settings.wants, HEADLINES):
        case, device = HEADLINES[name], settings.device
        try:
            found = in_fresh_process(measure, case, *settings.timing, settings.compiled)
        except MemoryError:
            yield {"case": name, "speed-up": NO_FIT}
            continue
        yield {
            "case": name,
            **{f"{v} ms": found.seconds[v] * 1e3 for v in VARIANTS if v in found.seconds},
            "speed-up": found.speedup,
            "default allocator": found.default_allocator,
            "share of limit": "" if SHORTCUTS.get(name) == "a shortcut" else found.share_of_limit(),
            **{f"{v} MB": megabytes(case, v, device) for v in ("eager", "tsfast")},
            "gain from": SHORTCUTS.get(name, "kernels"),
        }
