"""The picture in a run's folder."""

from pathlib import Path

import numpy as np
import torch

from tsfast.data.windows import Windows
from tsfast.host.figures import figure


@torch.no_grad()
def plot_last_window(path: Path, model: torch.nn.Module, windows: Windows) -> None:
    series, channels = windows.series, windows.columns[-4:]
    batch, row = windows.batch(windows.test[-1:]), int(windows.test[-1])
    truth = series.values[row - windows.seq_len : row + windows.pred_len]
    forecast = windows.scaler.unscale(model(batch.x, batch.time)[0], series.values[row - 1])
    steps, shown = np.arange(-windows.seq_len, windows.pred_len), len(channels)
    with figure(path, rows=shown, size=(9, 1 + 1.7 * shown)) as axes:
        for channel, plot in zip(channels, axes, strict=True):
            plot.plot(steps, truth[:, channel], color="0.4", linewidth=1, label="actual")
            plot.plot(steps[windows.seq_len :], forecast[:, channel], color="C3", label="forecast")
            plot.set_ylabel(series.columns[channel])
        axes[0].set_title("The last test window")
        axes[0].legend()
        axes[-1].set_xlabel("steps from the start of the forecast")
