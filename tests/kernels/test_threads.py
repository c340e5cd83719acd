import threading

import pytest
import torch

from nrr_torch.kernels.choose import torch_threads
from nrr_torch.kernels.threads import in_threads


def test_pieces_come_back_in_order_from_threads_that_each_keep_torch_to_one():
    def work(piece):
        return piece, torch.get_num_threads(), threading.get_ident() != caller

    caller = threading.get_ident()
    with torch_threads(2):
        assert list(in_threads(work, range(30))) == [(n, 1, True) for n in range(30)]
        assert torch.get_num_threads() == 2


def test_an_error_reaches_the_caller_and_torch_gets_its_threads_back():
    with torch_threads(2):
        with pytest.raises(ZeroDivisionError):
            list(in_threads(lambda piece: 1 / (piece - 9), range(30)))
        assert torch.get_num_threads() == 2
