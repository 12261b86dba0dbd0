from benchmarks.chart import draw
from tsfast.host.figures import figure


def test_the_chart_groups_shapes_under_their_op(tmp_path):
    shapes = ("stft", "batch=8,n_fft=16"), ("stft", "batch=8,n_fft=8"), ("mlp", "k=2,slots=(24,7)")
    rows = [
        {"op": op, "shape": shape, "mode": mode, "speed-up": x, "pytorch MB": 70, "tsfast MB": 10}
        for op, shape in shapes
        for mode, x in (("forward", 1.5), ("step", 2.5), ("bfloat16 step", 3.5))
    ]
    rows[-1]["tsfast MB"] = "unknown"
    draw(rows, tmp_path / "speed.svg", "a machine")
    text = (tmp_path / "speed.svg").read_text("utf-8")
    assert text.count(">stft<") == 1 and ">n_fft 16<" in text and "slots (24,7)" in text
    assert [text.count(f">{ratio}×<") for ratio in (2.5, 3.5, 7.0)] == [3, 3, 5]


def test_a_logarithmic_axis_has_plain_numbers(tmp_path):
    with figure(tmp_path / "chart.png") as (axes,):
        axes.loglog([1, 100], [0.1, 10])
    assert {"0.1", "10"} <= {label.get_text() for label in axes.get_yticklabels()}
