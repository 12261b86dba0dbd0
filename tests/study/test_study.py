import importlib.util
import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter

import pandas as pd
import pytest
from scipy import stats

from tsfast.study import load_spec, run_study
from tsfast.study.report import write_report
from tsfast.study.spec import SHIPPED

SPEC = """
conditions = 3
[space]
data = ["series.csv"]
pred_len = [8, 16]
seq_len = [16, 24]
d_model = 4
layers = 1
epochs = 1
[variants]
identity = { encoder = "identity" }
mlp = { encoder = "mlp" }
"""


@pytest.fixture
def spec(file):
    (path := file.with_name("spec.toml")).write_text(SPEC)
    return path


def test_after_kill_9_it_resumes_to_the_same_report(spec, tmp_path):
    whole = run_study(spec, tmp_path / "whole", workers=1).summary
    command = [sys.executable, "-m", "tsfast", "study", spec, "--workers", "1", "--quiet", "--out"]
    with subprocess.Popen([*command, tmp_path / "cut"], start_new_session=True) as process:
        while not list(tmp_path.glob("cut/runs/c*.json")) and process.poll() is None:
            time.sleep(0.005)
        os.killpg(process.pid, signal.SIGKILL)
    stored = {path: path.read_bytes() for path in tmp_path.glob("cut/runs/c*.json")}
    assert 0 < len(stored) < 6
    pd.testing.assert_frame_equal(
        run_study(spec, tmp_path / "cut").summary, whole, check_exact=True
    )
    assert all(path.read_bytes() == content for path, content in stored.items())
    assert {"report.md", "summary.csv", "runs.csv", "cost.csv", "boxplots.png"} <= set(
        os.listdir(tmp_path / "cut")
    )

    spec.write_text(SPEC.replace("d_model = 4", "d_model = 8"))
    with pytest.raises(ValueError, match="different space"):
        run_study(spec, tmp_path / "cut")


@pytest.mark.skipif(not importlib.util.find_spec("ray"), reason="the ray extra is not installed")
@pytest.mark.slow
def test_a_local_ray_instance_gives_the_same_results(spec, tmp_path):
    spec.write_text(SPEC.replace("conditions = 3", "conditions = 1"))
    command = [sys.executable, "-m", "tsfast", "study", spec, "--quiet", "--ray", "--out"]
    subprocess.run([*command, tmp_path / "ray"], check=True)
    local = run_study(spec, tmp_path / "local").runs["mse"].tolist()
    assert pd.read_csv(tmp_path / "ray/runs.csv")["mse"].tolist() == pytest.approx(local, rel=1e-12)


def test_a_failed_or_diverged_run_takes_its_condition_out_for_all(spec, tmp_path):
    text = SPEC.replace("pred_len = [8, 16]", "pred_len = [8, 400]")
    spec.write_text(text.replace("conditions = 3", "conditions = 2"))
    report = run_study(spec, tmp_path / "out")
    assert report.runs["status"].tolist() == ["ok", "ok", "failed", "failed"]
    assert "too short" in report.markdown and set(report.summary["n"]) == {1}
    spec.write_text(SPEC.replace('"mlp" }', '"mlp", learning_rate = 1e30 }').replace("= 3", "= 1"))
    report = run_study(spec, tmp_path / "wild")
    assert report.runs["status"].tolist() == ["ok", "diverged"] and report.summary.empty


def test_names_stay_text_in_the_report(tmp_path):
    row = {"condition": 0, "variant": "=a|b", "seed": 0, "data": "<img src=x>", "status": "ok"}
    row |= dict.fromkeys(["mse", "mae", "epochs", "seconds", "peak_bytes", "format_version"], 1)
    report = write_report(tmp_path, [row], ["=a|b"], ["dropped '<b>\n# x'"]).markdown
    assert "<" not in report and "| =a\\|b" in report and "\n# x" not in report
    assert ",'=a|b," in (tmp_path / "runs.csv").read_text()


def test_the_statistics(tmp_path):
    errors = {"a": [1, 2, 3, 4, 5, 6.0], "b": [1.1, 2.2, 3.3, 4.4, 5.5, 6.6]}
    fixed = {
        "format_version": 1,
        "data": "d",
        "status": "ok",
        "epochs": 1,
        "seconds": 1,
        "peak_bytes": 1,
    }
    rows = [
        {"condition": i, "variant": name, "seed": seed, "mse": mse + seed - 0.5, **fixed}
        for name in errors
        for i, mse in enumerate(errors[name])
        for seed in (0, 1)
    ]
    a, b = write_report(tmp_path, rows, ["a", "b"], []).summary.iloc[:2].to_dict("records")
    assert (a["n"], a["mean"], a["minimum"], a["deviation"]) == (6, 3.5, 1, pytest.approx(3.5**0.5))
    assert a["95% high"] == pytest.approx(3.5 + 2.5706 * (3.5 / 6) ** 0.5, rel=1e-4)
    assert b["Wilcoxon p"] == 1 / 64
    assert b["Mann-Whitney p"] == stats.mannwhitneyu(*errors.values(), alternative="less").pvalue


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("conditions", "condtions", "unknown key 'condtions'; did you mean 'conditions'"),
        ("d_model", "dmodel", "unknown key 'dmodel'"),
        ('{ encoder = "mlp"', '{ encodr = "mlp"', "variant 'mlp' has an unknown key 'encodr'"),
        ('"mlp" }', '"lstm" }', "encoder is 'lstm'"),
        ("layers = 1", 'layers = "two"', "layers cannot be 'two'"),
    ],
)
def test_a_mistake_in_the_spec_is_named(spec, old, new, cause):
    spec.write_text(SPEC.replace(old, new))
    with pytest.raises(ValueError, match=cause):
        load_spec(spec)


def test_a_newer_study_is_refused(spec, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/study.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match="newer format"):
        run_study(spec, tmp_path / "out")


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_specs_draw_evenly_over_their_strata(name):
    spec = load_spec(name)
    counts = Counter((condition["data"], condition["pred_len"]) for condition in spec.draw())
    assert counts.total() == spec.conditions and max(counts.values()) - min(counts.values()) <= 1
    assert len(counts) == len(spec.space["data"]) * len(spec.space["pred_len"])
