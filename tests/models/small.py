"""Every named model at a size that the Triton interpreter can run."""

import torch

from tsfast.models import build_model
from tsfast.models.composed import PRESETS

SEQ_LEN, PRED_LEN, CHANNELS = 24, 16, 3
OPTIONS = {
    "timeemb": {"hidden": 20},
    "tfdnet-ik": {"n_fft": [8, 16]},
    "tfdnet-mk": {"n_fft": [8, 16], "num_kernels": 2},
    "tfps": {"d_model": 4, "heads": 2, "layers": 1, "hidden": 8, "top_k": [1, 2]},
    "fourier-transformer": {
        "omega": [0.26, 0.04],
        "d_model": 8,
        "heads": 2,
        "hidden": 8,
        "encoder_layers": 1,
    },
    "timesnet": {"d_model": 4, "hidden": 6, "layers": 1, "top_k": 2, "num_kernels": 2},
    "film": {"order": 8, "modes": 4, "scales": [1, 2]},
    "fedformer": {"d_model": 4, "heads": 2, "hidden": 8, "encoder_layers": 1, "modes": 3},
    "fits": {"bins": 5},
    "tslanet": {"d_model": 4, "patch_len": 8},
    "filternet": {"hidden": 8},
    "softs": {"d_model": 8, "core": 4, "hidden": 8, "layers": 1},
    "fredformer": {"band": 8, "d_model": 2, "dim": 8, "layers": 1, "heads": 2, "head_size": 3},
    "composed": {"transform": "cycle", "encoder": "mlp", "d_model": 8, "layers": 1},
    **{name: {"d_model": 8, "heads": 2, "layers": 1} for name in PRESETS},
}


def small_model(name, channels=CHANNELS, **options):
    return build_model(name, SEQ_LEN, PRED_LEN, channels, **OPTIONS[name] | options)


def inputs(batch=3):
    return torch.randn(batch, SEQ_LEN, CHANNELS), torch.randint(1000, (batch,))


def loss_curve(name, steps, batch, device="cpu"):
    torch.manual_seed(0)
    model, (x, time) = small_model(name).to(device), [x.to(device) for x in inputs(batch)]
    optimizer, losses = torch.optim.Adam(model.parameters(), 2e-3, fused=True), []
    for _ in range(steps):
        losses.append((model(x, time) - x[:, -PRED_LEN:]).square().mean())
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    return torch.stack(losses)
