"""Frequency-constrained learning: the paper's synthetic test, the search, and five embeddings."""

import math

import pytest
import torch

from tsfast import ops, reference
from tsfast.data import read_series
from tsfast.host.figures import figure
from tsfast.host.timing import interleaved_medians
from tsfast.models.fourier_transformer import EMBEDDINGS
from tsfast.reference.frequencies import sinusoids
from tsfast.training import recipe_for, train

pytestmark = pytest.mark.long(3)

TRUE = torch.tensor([0.015, 0.025, 0.035, 0.08, 0.11])  # cycles per step
SIZES = torch.tensor([1.0, 0.8, 0.9, 0.5, 0.4])
SEEDS, STEPS, TOLERANCE = 10, 512, 0.005


def learned_frequencies(from_spectrum, rate):
    """Fits five sinusoids to a noisy sum of five, for every seed at once."""
    torch.manual_seed(0)
    t = torch.arange(STEPS)
    phases = torch.rand(SEEDS, 1, 5)
    x = (SIZES * torch.sin(2 * math.pi * (t[:, None] * TRUE + phases))).sum(2)
    x = x + 0.5 * torch.randn(SEEDS, STEPS)
    x = (x - x.mean(1, True)) / x.std(1, keepdim=True)
    start = 0.15 * torch.rand(SEEDS, 5)
    if from_spectrum:
        start = torch.stack([ops.extract_frequencies(row[:, None], 5) for row in x]) / (2 * math.pi)
    cycles, phase = start.flatten().requires_grad_(), torch.zeros(SEEDS * 5, requires_grad=True)
    weights = (0.1 * torch.randn(SEEDS, 10)).requires_grad_()
    optimizer = torch.optim.Adam(
        [{"params": [cycles], "lr": rate}, {"params": [phase, weights]}], 1e-3
    )
    for _ in range(2000):
        waves = ops.periodic_embed(t, 2 * math.pi * cycles, phase).view(STEPS, SEEDS, 10)
        optimizer.zero_grad()
        ((waves * weights).sum(2) - x.T).square().mean(0).sum().backward()
        optimizer.step()
    return cycles.detach().view(SEEDS, 5)


def test_the_synthetic_experiment(once, report, settings):
    ways = [(start, rate) for start in ("FFT", "random") for rate in (1e-6, 1e-3)]
    found = once(lambda: [learned_frequencies(start == "FFT", rate) for start, rate in ways])
    hits = [
        ((cycles[..., None] - TRUE).abs().amin(1) < TOLERANCE).float().mean(1) for cycles in found
    ]
    with figure(settings.out / "synthetic.png", rows=4, size=(8, 6)) as axes:
        for plot, (start, rate), cycles, hit in zip(axes, ways, found, hits, strict=True):
            report(
                {
                    "start": start,
                    "rate": f"{rate:g}",
                    "hit rate": f"{hit.mean():.2f} ± {hit.std():.2f}",
                },
                "synthetic",
            )
            plot.vlines(TRUE, -1, SEEDS, color="0.7")
            plot.plot(cycles, torch.arange(SEEDS)[:, None].expand(-1, 5), ".", color="C3")
            plot.set(xlim=(0, 0.16), ylabel="seed")
            plot.set_title(f"{start} start, rate {rate:g}: hit rate {hit.mean():.2f}", fontsize=9)
        axes[-1].set_xlabel("learned cycles per step; the lines are the true ones")
    assert hits[0].min() == 1


def residual(x, omega):
    basis = sinusoids(omega, len(x)).flatten(1)
    x = x.double() - x.double().mean(0)
    return float((x - basis @ torch.linalg.lstsq(basis, x).solution).square().mean())


def test_the_search_against_algorithm_1(benchmark, report):
    torch.manual_seed(0)
    periods = torch.tensor([24, 12, 8, 6, 168, 84, 56, 28, 21, 33.6])
    waves = sinusoids(2 * math.pi / periods, 18_000).flatten(1).float()
    x = waves @ (torch.randn(20, 321) * 0.85 ** torch.arange(20)[:, None]) + torch.randn(
        18_000, 321
    )
    runs = {
        "ours": lambda: ops.extract_frequencies(x, 10),
        "plain": lambda: reference.extract_frequencies(x, 10),
    }
    residuals = {name: residual(x, run()) for name, run in runs.items()}
    times = interleaved_medians(runs, "cpu", 4)
    for name in runs:
        row = {"method": name, "ms": 1e3 * times[name], "speed-up": times["plain"] / times[name]}
        report(
            row | {"residual": f"{residuals[name]:.4f}"}, "extract_frequencies, 18,000 × 321, k 10"
        )
    benchmark(runs["ours"])
    assert residuals["ours"] <= residuals["plain"]


@pytest.mark.parametrize(
    ("name", "day", "sizes"), [("ETTh1", 24, (48, 24)), ("los_speed", 288, (48, 12))]
)
def test_five_embeddings(name, day, sizes, once, report, data_file, settings):
    series = read_series(data_file(f"{name}.csv"))
    small = {"d_model": 32, "hidden": 64, "heads": 2, "encoder_layers": 1, "label_len": 24}
    row = {"file": name}

    def compare():
        for embedding in EMBEDDINGS:
            options = small | {"embedding": embedding, "step_seconds": 86400 / day}
            recipe = recipe_for("fourier-transformer").changed(options, epochs=4)
            found = train(series, "fourier-transformer", *sizes, settings.out / embedding, recipe)
            row[embedding] = f"{found['mse']:.3f}"

    once(compare)
    values = torch.tensor(series.values[: len(series.values) * 7 // 10])
    periods = 2 * math.pi / ops.extract_frequencies((values - values.mean(0)) / values.std(0), 10)
    nearest = float(periods[(periods - day).abs().argmin()])
    report(row | {"daily period found": f"{nearest:.2f} of {day} steps"}, "test MSE by embedding")
    assert nearest == pytest.approx(day, rel=0.02)
