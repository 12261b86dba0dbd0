"""Every named model at a size that the Triton interpreter can run."""

import torch

from tsfast.models import build_model

SEQ_LEN, PRED_LEN, CHANNELS = 24, 16, 3
OPTIONS = {
    "timeemb": {"hidden": 20},
    "tfdnet-ik": {"n_fft": [8, 16]},
    "tfdnet-mk": {"n_fft": [8, 16], "num_kernels": 2},
}


def small_model(name, channels=CHANNELS):
    return build_model(name, SEQ_LEN, PRED_LEN, channels, **OPTIONS.get(name, {}))


def inputs(batch=3):
    return torch.randn(batch, SEQ_LEN, CHANNELS), torch.randint(1000, (batch,))
