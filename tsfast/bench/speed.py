"""The headline cases: their time, their memory, and how near they come to the machine's limits."""

from collections.abc import Iterator

from tsfast.bench.headlines import HEADLINES, SHORTCUTS
from tsfast.bench.measure import measure, megabytes
from tsfast.bench.table import NO_FIT, Row, Settings
from tsfast.host.processes import in_fresh_process


def speed(settings: Settings) -> Iterator[Row]:
    """Headline cases

    float32, forward and backward unless it says inference. The speed-up is over the faster of eager
    PyTorch and torch.compile. Both sides keep freed memory; the default allocator's ratio stands
    beside that. The limit is the time of the step's matmuls or bytes at this machine's peak rate.
    A shortcut is an exact rearrangement that plain PyTorch could use too.
    """
    for name in filter(settings.wants, HEADLINES):
        try:
            row = in_fresh_process(measure, HEADLINES[name], settings)
        except MemoryError:
            yield {"case": name, "speed-up": NO_FIT}
            continue
        del row["times"]
        for side in ("eager", "tsfast"):
            row[f"{side} MB"] = megabytes(HEADLINES[name], side, settings.device)
        if name in SHORTCUTS:
            row["share of limit"] = "shortcut"
        yield {"case": name, **row}
