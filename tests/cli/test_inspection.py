import re

from tsfast import ops
from tsfast.samples import all_samples


def test_info_lists_every_op_and_says_why(cli):
    text = cli("info", "--device", "cpu")
    assert all(re.search(rf"{op} +\| cpu", text) for op in all_samples())
    assert re.search(r"cuda +\| (it needs an NVIDIA GPU|the CUDA library was not built)", text)


def test_check_passes_a_right_op_and_fails_a_wrong_one(cli, monkeypatch, capsys):
    from tsfast.cli import main

    assert re.search(r"rescale .* ok .*×", cli("check", "rescale"))
    monkeypatch.setattr(ops, "rescale", lambda x, scale, shift: x * scale + 1.001 * shift)
    assert main(["check", "rescale"]) == 1
    assert "FAILED" in capsys.readouterr().out


def test_the_demo_beats_the_seasonal_naive_forecast(cli):
    text = cli("demo", "--epochs", 4)
    ours, naive = map(float, re.findall(r"MSE ([\d.]+)", text))
    assert ours < naive and "speed-up" in text
