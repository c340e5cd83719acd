"""A kernel that feeds chosen words to the generator's transforms."""

import triton
import triton.language as tl

from nrr_torch.kernels.triton.generator import normal, uniform


@triton.jit
def transform(first, second, out, count: tl.constexpr):
    each = tl.arange(0, count)
    radius = tl.load(first + each).to(tl.uint32, bitcast=True)
    angle = tl.load(second + each).to(tl.uint32, bitcast=True)
    tl.store(out + each, uniform(angle))
    tl.store(out + count + each, normal(radius, angle))
