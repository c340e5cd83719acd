"""Float32 products at their full precision, whatever the caller's script has told torch."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

# Since 2.9 torch has these switches beside its old setting. One at "none" follows those before it.
_MATMUL_SWITCHES = [("cuda", "matmul"), ("mkldnn", "matmul")]
_SWITCHES = [("generic", "all"), ("cuda", "all"), ("mkldnn", "all"), *_MATMUL_SWITCHES]


def _has_switches() -> bool:
    return hasattr(torch.backends, "fp32_precision")


def _clear_switches() -> dict[tuple[str, str], str]:
    """Set every switch to "none", and give the values that they had.

    A switch's own value can be read only when those before it are clear. Torch's public names
    cannot do this: that of ("mkldnn", "all") sets ("generic", "all").
    """
    old_values = {}
    if _has_switches():
        for switch in _SWITCHES:
            old_values[switch] = torch._C._get_fp32_precision_getter(*switch)
            torch._C._set_fp32_precision_setter(*switch, "none")
    return old_values


def _precision_is_reduced() -> bool:
    if not _has_switches():
        return torch.get_float32_matmul_precision() != "highest"
    values = [torch._C._get_fp32_precision_getter(*switch) for switch in _MATMUL_SWITCHES]
    return "tf32" in values or "bf16" in values


@contextmanager
def full_precision() -> Iterator[None]:
    """Within this block float32 is the default type, and its products keep all their bits.

    Training scripts often allow TF32 or bfloat16, which keep 10 or 7 bits of each factor. Others
    make float64 the default, or a GPU the default device, which here is the CPU.
    """
    with ExitStack() as stack:
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        # A default device slows every call, so it is set only to override another.
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        if _precision_is_reduced():
            for switch, value in _clear_switches().items():
                stack.callback(torch._C._set_fp32_precision_setter, *switch, value)
            # The old setting cannot be read while a switch disagrees with it, and sets two of them.
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for device in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield
