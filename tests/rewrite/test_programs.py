"""`accelerate` and `freeze` on programs that alias, overwrite, detach and hand out their values."""

import copy

import pytest
import torch

import tsfast
from tests.compare import assert_close
from tests.rewrite import programs
from tests.rewrite.programs import batch
from tsfast.rewrite.rules import mlp

RARELY = 1e-12  # dropout's rules apply, and nothing is dropped


def real(y):
    return torch.view_as_real(y) if y.is_complex() else y.float()


def step(model, x, watching):
    """The results, the input and the state afterwards, and all the gradients as one."""
    leaves = [x.clone().requires_grad_(), *model.parameters()]
    own = leaves[0].clone()
    results = [real(y) for y in model(own)]
    found = [y.detach().nan_to_num(0, 0, 0) for y in (*results, own, *model.state_dict().values())]
    loss = sum((y.nan_to_num(0, 0, 0).clamp(-9, 9) + i).sin().sum() for i, y in enumerate(results))
    if any(y.grad_fn for y in results):
        leaves += [y for y in results if y.requires_grad and watching]
        grads = torch.autograd.grad(loss, leaves, materialize_grads=True)
        found.append(torch.cat([grad.flatten() for grad in grads]))
    return [y.float() for y in found]


def accelerated(model, x):
    """With a real call behind it, after which the model's state is put back."""
    state = copy.deepcopy(model.state_dict())
    tsfast.accelerate(model, graphs=True)
    for _ in range(3):
        model(x.clone().requires_grad_().clone())
        model.load_state_dict(state)


def compared(text, p):
    """The accelerated program after a step like the plain one's, or None if torch refuses that."""
    fused = copy.deepcopy(plain := programs.program(text, p))
    x, watching = batch(), not programs.writes(text)
    try:
        expected = step(plain, x, watching)
    except RuntimeError:
        return None
    accelerated(fused, x)
    for ours, theirs in zip(step(fused, x, watching), expected, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-3, equal_nan=True, msg=text)
    return fused


def is_rewritten(model):
    return model is not None and bool(tsfast.acceleration_report(model).swapped)


def assert_same_and_rewritten(text, p):
    """A pattern ahead of the program shows that the rules ran, whatever they leave alone in it."""
    text = text.replace("(m, x): ", "(m, x): x = x + m.down(F.gelu(m.up(x))); ")
    assert is_rewritten(compared(text, p))


@pytest.mark.parametrize(
    "seeds", [range(40), pytest.param(range(40, 600), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_random_programs_keep_their_values_when_accelerated(seeds):
    texts = [(programs.source(seed), (RARELY, 0.0, RARELY, 1.0)[seed % 4]) for seed in seeds]
    assert sum(is_rewritten(compared(*case)) for case in texts) > len(seeds) / 2


@pytest.mark.parametrize(
    ("p", "body"),
    [
        (0.0, "a = m.drop(m.conv(x)); b = a.flatten(1); a.mul_(2); return b,"),
        (0.0, "a = m.conv(x); b = F.dropout1d(a, training=False); b.mul_(2); return a,"),
        (0.0, "a = m.conv(x.mT); y = m.linear(a); a.register_hook(lambda g: 2 * g); return y,"),
        (0.0, "a = m.conv(x.mT); return m.linear(a), a"),
        (0.0, "a = m.linear(x) @ x.mT; return a.softmax(-1) @ m.conv(x), a"),
        (0.0, "a = m.conv(x.mT); b = a.mT; a.sum().item(); a += 1; return b,"),
        (0.0, "a = x.mT; return m.conv(a), a"),
        (0.0, "a = m.batch((x + m.linear(x)).mT); a.mT.reshape(-1).mul_(2); return a,"),
        (0.0, "a = m.conv(x.mT); return a, a"),
        (0.0, "a = x.mT * 2; a.masked_fill_(m.mask, 0); return m.conv(a), a.mT.view(-1)"),
        (RARELY, "x /= 2; return m.drop(m.linear(x)),"),
    ],
    ids=[
        *("view of an idle dropout", "idle channel dropout", "hook on a tensor", "watched result"),
        *("watched scores", "views across graphs", "returned view of an input"),
        *("layout after a batch norm", "one result twice"),
        *("layout of an update", "input overwritten"),
    ],
)
def test_shared_memory_and_gradient_paths_survive(p, body):
    assert_same_and_rewritten(f"def forward(m, x): {body}\n", p)


def test_the_caller_may_overwrite_what_torch_would_not_have_saved():
    fused = compared("def forward(m, x): x.sum().item(); x += m.mlp(x.mT); return x,", 0.0)
    assert is_rewritten(fused) and "clone" in str(tsfast.acceleration_report(fused).graphs)


def test_a_fault_in_a_rule_is_raised_in_strict_mode_alone(monkeypatch):
    monkeypatch.setattr(mlp.MLP, "replacement", lambda *_: 1 / 0)
    text = "def forward(m, x): return m.down(F.gelu(m.up(x))),"
    with pytest.raises(ZeroDivisionError):
        compared(text, 0.0)
    monkeypatch.setenv("TSFAST_STRICT", "0")
    report = str(tsfast.acceleration_report(compared(text, 0.0)))
    assert "runs as Python" in report and "ZeroDivision" not in report


@pytest.mark.parametrize(
    ("wrong", "reason"),
    [(lambda y: y + 1, "output differs"), (lambda y: 2 * y - y.detach(), "gradients")],
)
def test_a_replacement_that_differs_is_not_used(wrong, reason, monkeypatch):
    monkeypatch.setattr(mlp, "mlp", lambda *args, right=mlp.mlp, **kw: wrong(right(*args, **kw)))
    fused = compared("def forward(m, x): return m.down(F.gelu(m.up(x))),", 0.0)
    assert reason in tsfast.acceleration_report(fused).skipped[0].note


def test_a_variance_with_another_correction_is_no_instance_norm():
    body = "(x - x.mean(1, keepdim=True)) / (x.var(1, correction=2, keepdim=True) + 1e-5).sqrt()"
    plain = programs.program(f"def forward(m, x): return m.linear({body})\n", 0.0)
    x = torch.randn(2, 2000, programs.SIDE)
    fused = tsfast.accelerate(copy.deepcopy(plain), x, graphs=True)
    assert_close(fused(x), plain(x), 1e-5)
    assert "correction other than" in str(tsfast.acceleration_report(fused))


@pytest.mark.parametrize(
    "seeds", [range(20), pytest.param(range(20, 40), marks=pytest.mark.slow)], ids=["few", "more"]
)
def test_random_programs_keep_their_values_when_frozen(seeds):
    planned = 0
    for seed in seeds:
        model, x = programs.program(text := programs.source(seed), 0.0).eval(), batch(3)
        try:
            with torch.no_grad():
                expected = copy.deepcopy(model)(x.clone())
        except RuntimeError:
            continue
        frozen = tsfast.freeze(model, batch(3))
        if "snapshot" not in frozen.report():
            planned += 1
            torch.testing.assert_close(
                frozen(x), expected, rtol=1e-3, atol=1e-3, equal_nan=True, msg=text
            )
    assert planned > len(seeds) / 2


@pytest.mark.parametrize("result", ["x > 0", "x.bfloat16()", "x.double()", "torch.fft.rfft(x)"])
def test_a_frozen_model_returns_a_slice_of_any_dtype(result):
    model = programs.program(f"def forward(m, x): return ({result})[:, 1::2]\n", 0.0)
    frozen, x = tsfast.freeze(model, batch()), batch()
    assert "snapshot" not in frozen.report() and torch.equal(frozen(x), model(x))


@pytest.mark.parametrize(
    ("body", "autocast"),
    [
        ("(x[:, :, None] * m.linear.weight).sum(-1)", True),
        ("m.conv(F.linear(x.mT, m.linear.weight, m.linear.bias[:1]))", False),
        ("m.conv(x) * (x[:, :1] * 2).sin()[:, 0, :].mean()", False),
    ],
    ids=["summed product under autocast", "bias that broadcasts", "the only row"],
)
def test_no_rule_stumbles(body, autocast):
    plain, x = programs.program(f"def forward(m, x): return {body}\n", 0.0), batch()
    with torch.autocast("cpu", enabled=autocast):
        fused = tsfast.accelerate(copy.deepcopy(plain), x, graphs=True)
        torch.testing.assert_close(fused(x), plain(x))
    report = tsfast.acceleration_report(fused)
    assert report.swapped and not report.skipped


@pytest.mark.parametrize(
    "weights",
    [
        "(a + m.mask[:1, :1]).softmax(-1)",
        "a.masked_fill(m.mask.T[-1], -1e9).masked_fill(m.mask, -1e9).softmax(-1)",
        "a.masked_fill(m.mask.T[-1], -1e9).masked_fill(m.mask, -math.inf).softmax(-1)",
        "(a.masked_fill(m.mask.T[-1], -1e9) + m.mask * -1e30).softmax(-1)",
        "m.padded(x, x, x, attn_mask=torch.ones(SIDE, SIDE).triu(1).bool(), is_causal=True)[0]",
    ],
)
def test_masks_that_are_added_combined_or_only_hinted_at(weights):
    text = f"def forward(m, x): a = m.linear(x) @ m.conv(x).mT; return {weights} @ x,\n"
    assert_same_and_rewritten(text, RARELY)


@pytest.mark.parametrize("end", ["x[:, :1].data", "x[:, :1].detach()", "x.new_tensor(x[:, :1])"])
@pytest.mark.filterwarnings("ignore:To copy construct")
def test_a_gradient_that_is_cut_inside_a_pattern_stays_cut(end):
    padded = f"torch.cat([{end}, x, x[:, -1:]], 1)"
    text = f"def forward(m, x): return m.conv(F.avg_pool1d({padded}.mT, 3, 1)),\n"
    assert_same_and_rewritten(text, 0.0)


@pytest.mark.parametrize(
    "write",
    [
        "halve(v)",
        "Doubled.apply(v)",
        "torch.ops.aten.mul_.Tensor(v, 2)",
        "torch._foreach_mul_([v], 2)",
        "torch.nn.init.constant_(tensor=v, val=1.0)",
        "torch.frexp(v * 3, out=(v, v.int()))",
        "F.batch_norm(x.detach(), v[0, 0], v[0, 1].abs(), training=True)",
        "F.instance_norm(x.detach(), v[0, 0], v[0, 1].abs())",
        "F.embedding(m.mask.long(), v[0], max_norm=0.1)",
    ],
)
def test_a_write_counts_however_it_is_spelled(write):
    body = f"v = m.conv(x.mT).detach(); a = (v + 1).sin(); {write}; return a.cos() * x + a, v * 1"
    assert_same_and_rewritten(f"def forward(m, x): {body}\n", 0.0)


@pytest.mark.parametrize(
    "result",
    [
        "m.linear(x).movedim(destination=0, source=-1)[:, :, :2]",
        "m.conv(F.avg_pool1d(torch.cat([x[:, :1].clamp(-2, 2), x, x[:, -1:]], 1).mT, 3, 1))",
    ],
    ids=["keywords in another order", "ends that differ only for large values"],
)
def test_near_misses_that_a_random_input_would_not_show(result):
    assert_same_and_rewritten(f"def forward(m, x): x = 3 * x; return {result},\n", 0.0)


def test_a_batch_norm_that_torch_and_a_kernel_share():
    body = "a = m.batch(x); return m.batch((x + m.drop(m.linear(a))).mT),"
    assert_same_and_rewritten(f"def forward(m, x): {body}\n", RARELY)
