"""The intervals of the scores."""

import pytest
import torch

from nrr_torch.decoding.scores import _interval


@pytest.mark.parametrize(("sign", "below", "above"), [(1, 2**0.5, 2), (-1, 2, 2**0.5)])
def test_an_interval_is_widened_most_on_the_side_of_a_better_score(sign, below, above):
    normal = torch.special.ndtri((torch.arange(9999.0).double() + 0.5) / 9999)
    resampled = 0.4 + 0.1 * torch.cat([torch.zeros(1), normal])
    expected = [0.4, 0.4 - 0.196 * below, 0.4 + 0.196 * above]
    assert _interval(resampled, sign).tolist() == pytest.approx(expected, abs=1e-3)
