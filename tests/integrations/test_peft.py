import pytest
import torch
from torch import nn

from tests.compare import assert_close
from tests.models.small import PRED_LEN, inputs, small_model

pytestmark = pytest.mark.slow  # peft brings transformers with it


@pytest.mark.parametrize("name", ["patchtst", "timeemb"])
def test_lora_trains_and_merges_to_the_same_forecast(name):
    peft = pytest.importorskip("peft")
    model, (x, time) = small_model(name), inputs(16)
    linears = [path for path, part in model.named_modules() if type(part) is nn.Linear]
    adapted = peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=linears))
    trained = [weight for weight in adapted.parameters() if weight.requires_grad]
    optimizer, losses = torch.optim.Adam(trained, 0.02), []
    for _ in range(30):
        losses.append((adapted(x, time) - x[:, -PRED_LEN:]).square().mean())
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.9 * losses[0] and all(weight.grad.any() for weight in trained)
    with torch.no_grad():
        expected = adapted.eval()(x, time)
        assert_close(adapted.merge_and_unload()(x, time), expected, 1e-4)
