"""The models whose latency `tsfast bench serving` measures, with requests for them."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tsfast.bench.field_models import neuralforecast_model
from tsfast.bench.table import Library
from tsfast.models import build_model

LENGTH, CHANNELS, CONTEXT, HORIZON = 96, 7, 512, 64  # the last two are the pretrained models'


class Served(NamedTuple):
    """`model(**request(batch))` is a forecast. So is `pipeline(model, batch)()`."""

    model: nn.Module
    request: Callable[[int], dict[str, Any]]
    pipeline: Callable[[Any, int], Callable[[], Any]] | None = None


def _own(name: str) -> Served:
    def request(batch: int) -> dict[str, Any]:
        return {"x": torch.randn(batch, LENGTH, CHANNELS), "time": torch.randint(500_000, (batch,))}

    return Served(build_model(name, LENGTH, LENGTH, CHANNELS), request)


class _Windows(nn.Module):
    """A model of neuralforecast's, on one tensor in place of its dict."""

    def __init__(self, model: nn.Module, example: dict[str, Any]) -> None:
        super().__init__()
        self.model, self.absent = model, {name: None for name, x in example.items() if x is None}

    def forward(self, y: Tensor) -> Tensor:
        return self.model({"insample_y": y, "insample_mask": torch.ones_like(y), **self.absent})


def _neuralforecast(name: str) -> Served:
    model, (example,) = neuralforecast_model(name)
    sizes = example["insample_y"].shape[1:]
    return Served(_Windows(model, example), lambda batch: {"y": torch.randn(batch, *sizes)})


def _chronos(name: str) -> Served:
    pipeline = resolve_name("chronos:BaseChronosPipeline").from_pretrained(f"amazon/{name}")
    model = pipeline.model

    def predict(served: Any, batch: int) -> Callable[[], Any]:
        series = torch.randn(batch, CONTEXT).cumsum(1)
        series = series if "bolt" in name else series[:, None]

        def run() -> Any:
            pipeline.model = served
            return pipeline.predict(series, prediction_length=HORIZON)

        return run

    def request(batch: int) -> dict[str, Any]:
        seen: dict[str, Any] = {}
        with model.register_forward_pre_hook(lambda *call: seen.update(call[2]), with_kwargs=True):
            predict(model, batch)()
        return seen

    return Served(model, request, predict)


def _tiny_time_mixer(name: str) -> Served:
    kind = resolve_name("tsfm_public.models.tinytimemixer:TinyTimeMixerForPrediction")
    model = kind.from_pretrained(f"ibm-granite/{name}")
    return Served(model, lambda batch: {"past_values": torch.randn(batch, CONTEXT, CHANNELS)})


LIBRARIES = {  # by the name of the package. The pretrained models download their weights.
    "tsfast": Library(_own, "timeemb tfdnet-ik tfps dlinear patchtst itransformer"),
    "neuralforecast": Library(_neuralforecast, "NHITS TiDE PatchTST TSMixer LSTM"),
    "chronos": Library(_chronos, "chronos-bolt-tiny chronos-bolt-small chronos-2"),
    "tsfm_public": Library(_tiny_time_mixer, "granite-timeseries-ttm-r2"),
}
