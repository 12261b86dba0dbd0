"""The accuracy that the papers' recipes must reach here, and the small study."""

import pytest

from tsfast.bench.accuracy import arguments, trained
from tsfast.study import load_spec, run_study

pytestmark = pytest.mark.long(20)


@pytest.mark.parametrize(
    ("file", "model", "most"),
    [
        ("ETTh1", "timeemb", 0.371),
        ("ETTh2", "timeemb", 0.283),
        ("ETTh1", "tfdnet-ik", 0.365),
        ("ETTh1", "tfdnet-mk", 0.362),
        ("ETTh1", "tfps", 0.412),
        ("ETTh1", "patchlinear", 0.378),
    ],
)
def test_error(file, model, most, once, report, data_file, settings):
    path = data_file(f"{file}.csv")
    errors = once(trained, path, arguments(file, model), settings.out / "run", settings.device)
    report({"file": file, "model": model, "MSE / MAE": errors})
    assert float(errors.split()[0]) <= most


def test_the_small_study(once, report, data_file, settings):
    found = once(run_study, load_spec("small", data_file("ETTh1.csv").parent), settings.out)
    for row in found.summary.to_dict("records"):
        report(row, "the small study")
    assert set(found.runs["status"]) == {"ok"}
