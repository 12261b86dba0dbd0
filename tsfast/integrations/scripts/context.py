"""`tsfast.accelerating()`. All blocks that are open in a process share one `Summary`."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterable, Iterator

from tsfast.integrations.scripts import children
from tsfast.integrations.scripts.models import accelerating_models
from tsfast.integrations.scripts.optimizers import fusing_optimizers
from tsfast.integrations.scripts.summary import Summary
from tsfast.rewrite.options import Options


class _Shared:
    """The first block to open installs everything, and the last to close removes it."""

    def __init__(self) -> None:
        self.lock, self.open_blocks = threading.Lock(), dict[object, Options]()
        self.installed, self.summary, self.is_quiet = contextlib.ExitStack(), Summary(), False

    def options(self) -> Options:
        """For a model that is found now: every exclusion, and the innermost choice of `graphs`."""
        blocks = list(self.open_blocks.values())
        graphs = next((x.graphs for x in reversed(blocks) if x.graphs is not None), None)
        return Options(graphs, tuple(name for x in blocks for name in x.exclude))

    @contextlib.contextmanager
    def block(
        self, quiet: bool, graphs: bool | None, exclude: Iterable[str], even_if_idle: bool = False
    ) -> Iterator[Summary]:
        key, options = object(), Options.of(graphs, exclude)
        with self.lock:
            if not self.open_blocks:
                self.summary, self.is_quiet = Summary(), quiet
                self.installed.enter_context(accelerating_models(self.summary, self.options))
                self.installed.enter_context(fusing_optimizers(self.summary))
            self.open_blocks[key], summary = options, self.summary
        try:
            yield summary
        finally:
            with self.lock:
                del self.open_blocks[key]
                if not self.open_blocks:
                    self.installed.close()
            is_first_rank = os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0"
            is_wanted = not (self.open_blocks or self.is_quiet or quiet)
            if is_wanted and is_first_rank and (summary.models or even_if_idle):
                print(summary, file=sys.stderr)


in_this_process = _Shared().block


@contextlib.contextmanager
def accelerating(
    quiet: bool = False, graphs: bool | None = None, exclude: Iterable[str] = ()
) -> Iterator[Summary]:
    """Accelerates every model that trains or predicts inside the block, in any library.

    Each model gets what `accelerate` would give it, from its first call. Adam and AdamW use torch's
    fused update unless you chose an implementation. This holds for all threads, and for Python
    processes that start inside the block.

    Files that are saved inside the block load without tsfast. When the block ends, even by an
    exception, models and optimizers are as torch made them. Blocks can be nested.

    Args:
        quiet: do not print the summary to standard error at the end. It is also the value of the
            `with` statement.
        graphs: as for `accelerate`.
        exclude: as for `accelerate`. A name need not occur in every model.
    """
    options = Options.of(graphs, exclude)
    with children.inherited(quiet, *options), in_this_process(quiet, *options, True) as summary:
        yield summary
