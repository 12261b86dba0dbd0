"""TFDNet (Luo et al., 2023): time-frequency encoders on the seasonal and trend parts."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from tsfast import ops
from tsfast.models.ablations import FrequencyEncoder, TimeEncoder
from tsfast.models.published import PublishedState, load_checked
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, dropped, projected

_SEASONAL_KERNELS = {"ik": "individual", "mk": "gated"}
_PUBLISHED_NAMES = {
    "weight": "wc",
    "mix": "wc1",
    "basis": "wc2",
    "gate": "wg1",
    "ffn_weight": "wf1",
    "ffn_bias": "bf1",
}


class TFDNet(Drops):
    """Norm, decomposition, an encoder for each part, a linear head over time, denorm.

    Args:
        channels: may be None, for any number, unless a kernel is individual.
        mode: the seasonal kernel: "ik" (individual, of `rank`) or "mk" (`num_kernels` gated ones).
        n_fft: the window sizes.
        kernel_size: the moving average's window.
        decompose: False gives the whole series to the trend's encoder (the paper's TFNet-T).
        trend_kernel: "shared", "individual" or "gated".
        domain: "both", or the encoders of the paper's FreqNet ("frequency") or TimeNet ("time").
    """

    def __init__(
        self,
        seq_len: int,
        pred_len: int,
        channels: int | None,
        mode: str = "ik",
        rank: int | None = None,
        num_kernels: int = 4,
        dropout: float = 0.05,
        n_fft: int | Sequence[int] = (8, 16, 32),
        kernel_size: int = 25,
        decompose: bool = True,
        trend_kernel: str = "shared",
        domain: str = "both",
    ) -> None:
        super().__init__()
        checks.choice("mode", mode, tuple(_SEASONAL_KERNELS))
        checks.choice("domain", domain, ("both", "frequency", "time"))
        checks.positive(pred_len=pred_len, kernel_size=kernel_size)
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        self.kernel_size, self.decompose, self.dropout = kernel_size, decompose, dropout

        def encoder(kernel: str) -> nn.Module:
            if domain == "frequency":
                return FrequencyEncoder(n_fft, dropout)
            if domain == "time":
                return TimeEncoder(seq_len, dropout)
            return ops.TimeFrequencyEncoder(
                seq_len, channels, n_fft, kernel, rank, num_kernels, dropout
            )

        if decompose:
            self.seasonal = encoder(_SEASONAL_KERNELS[mode])
        self.trend = encoder(trend_kernel)
        self.head = nn.Linear(seq_len, pred_len)

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        x, mean, std = ops.reversible_norm(x)
        if self.decompose:
            seasonal, trend = ops.series_decompose(x, self.kernel_size, time_last=True)
            z = self.trend(trend, self.seasonal(seasonal))
        else:
            z = self.trend(x)
        y = dropped(self.drop, projected(self.head, z.mT))
        return ops.rescale(y.mT.to(std.dtype), std, mean)

    @classmethod
    def from_published(cls, state_dict: Mapping[str, Tensor], **options: Any) -> "TFDNet":
        """Loads a checkpoint of the authors' code, with every size that its shapes tell.

        They do not tell `dropout` or `kernel_size`: pass those if they were not the defaults.
        """
        state = PublishedState(state_dict, "TFDNet")
        pred_len, seq_len = state["linear1.weight"].shape
        scales = range(state["mlp1.weight"].shape[1])
        n_fft = [2 * len(state[f"encoder_list.{i}.block_trend.wf1"]) - 2 for i in scales]
        first = "encoder_list.0.block_seasonal"
        sizes: dict[str, Any]
        if f"{first}.wc1" in state:
            channels, rank = state[f"{first}.wc1"].shape
            sizes = {"channels": channels, "mode": "ik", "rank": rank}
        else:
            sizes = {"channels": None, "mode": "mk", "num_kernels": len(state[f"{first}.wg1"])}
        model = cls(seq_len, pred_len, n_fft=n_fft, **{**sizes, **options})

        def published(key: str) -> Tensor:
            part, *path, name = key.split(".")
            if part == "head":
                return state[f"linear1.{name}"]
            if name == "gains":
                return state["mlp1.weight" if part == "seasonal" else "mlp2.weight"][0]
            return state[f"encoder_list.{path[1]}.block_{part}.{_PUBLISHED_NAMES[name]}"]

        return load_checked(model, {key: published(key) for key in model.state_dict()})
