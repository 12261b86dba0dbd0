"""TimeEmb (Xia et al., 2025): spectral banks and a filter in front of a small head."""

import inspect
from collections.abc import Callable, Mapping, Sequence

from torch import Tensor, nn

from tsfast import ops
from tsfast.models.ablations import AlteredEmbedding
from tsfast.models.published import PublishedState, load_checked
from tsfast.ops.core import checks


def _takes_time(backbone: Callable[..., Tensor]) -> bool:
    try:
        return "time" in inspect.signature(getattr(backbone, "forward", backbone)).parameters
    except ValueError:  # a built-in function
        return False


class TimeEmb(nn.Module):
    """Norm, spectral modulation, a two-layer head over time, denorm.

    Args:
        slots: the banks, as `(count, steps)`; `()` leaves them out.
        backbone: any module from `[B, seq_len, C]` to `[B, pred_len, C]`, in place of the head.
            If it has an argument named `time`, it gets the step numbers too.
        use_filter, use_norm: False leaves that part out.
        top_k, low_pass: keep only the largest bins of each row of a bank, or the lowest share.
        test_bank: outside training, "random", "zero" or "mean" values stand in for the banks.
    """

    def __init__(
        self,
        seq_len: int,
        pred_len: int,
        channels: int,
        slots: Sequence[Sequence[int]] = ((24, 1),),
        hidden: int = 512,
        backbone: Callable[..., Tensor] | None = None,
        use_filter: bool = True,
        use_norm: bool = True,
        top_k: int | None = None,
        low_pass: float = 1.0,
        test_bank: str = "learned",
    ) -> None:
        super().__init__()
        checks.positive(seq_len=seq_len, pred_len=pred_len, channels=channels, hidden=hidden)
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        self.use_norm, self.backbone = use_norm, backbone
        if backbone is None:
            self.head = ops.FeedForward(seq_len, hidden, pred_len, activation="relu")
        sizes = seq_len, channels, slots, use_filter
        self.embedding = (
            ops.SpectralEmbedding(*sizes)
            if (top_k, low_pass, test_bank) == (None, 1, "learned")
            else AlteredEmbedding(*sizes, top_k=top_k, low_pass=low_pass, test_bank=test_bank)
        )

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        if not self.use_norm:
            return self._forecast(self.embedding(x, time), time)
        # Through the class, since a module that replaces the embedding need not have the method.
        x, mean, std = ops.SpectralEmbedding.normalized(self.embedding, x, time)
        return ops.rescale(self._forecast(x, time), std, mean)

    def _forecast(self, x: Tensor, time: Tensor | None) -> Tensor:
        if self.backbone is None:
            return self.head(x.mT).mT
        y = self.backbone(x, time=time) if _takes_time(self.backbone) else self.backbone(x)
        checks.series("the backbone's output", y, self.pred_len, self.channels)
        return y

    @classmethod
    def from_published(cls, state_dict: Mapping[str, Tensor], steps_per_hour: int = 1) -> "TimeEmb":
        """Loads a checkpoint of the authors' code. Every size comes from its shapes."""
        state = PublishedState(state_dict, "TimeEmb")
        hours, days = state["emb_hour"], state["emb_day"]
        hidden, seq_len = state["model.0.weight"].shape
        slots = (len(hours), steps_per_hour), (len(days), 24 * steps_per_hour)
        model = cls(seq_len, len(state["model.2.weight"]), hours.shape[1], slots, hidden)
        ours = {
            "embedding.banks.0": hours,
            "embedding.banks.1": days,
            "embedding.weight": state["w"].flatten(),
        }
        for part in ("weight", "bias"):
            ours[f"head.up.{part}"] = state[f"model.0.{part}"]
            ours[f"head.down.{part}"] = state[f"model.2.{part}"]
        return load_checked(model, ours)
