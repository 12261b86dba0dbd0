import pandas as pd
import pytest
import torch

from tests.compare import assert_matches_float64
from tests.models.small import OPTIONS, inputs
from tsfast.data.clock import MONDAY
from tsfast.models import FourierTransformer
from tsfast.models.calendar import calendar_fields
from tsfast.models.fourier_transformer import EMBEDDINGS
from tsfast.training import two_speed_groups


@pytest.mark.parametrize("embedding", EMBEDDINGS)
def test_each_embedding_reads_the_time_and_has_its_rate(embedding):
    model = FourierTransformer(24, 16, 3, embedding=embedding, **OPTIONS["fourier-transformer"])
    x, time = inputs()
    assert_matches_float64(model, [x, time], "cpu")
    assert not torch.allclose(model.eval()(x, time), model(x, time + 5))
    assert (1e-5 in [group["lr"] for group in two_speed_groups(model)]) == (embedding == "fourier")


def test_calendar_fields_agree_with_pandas():
    t = torch.randint(-3_000_000, 9_000_000, (5000,))
    d = MONDAY + pd.to_timedelta(t.numpy() * 900, "s")
    expected = d.minute, d.hour, d.weekday, d.day - 1, d.month - 1, d.dayofyear - 1
    assert calendar_fields(t, 900).T.tolist() == [list(field) for field in expected]
