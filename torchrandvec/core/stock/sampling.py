"""Drawing from any torch distribution with a caller's generator."""

import torch
from torch import Generator, Tensor

from ..distribution import Distribution
from ..parameters import Shape


def draw_from(
    law: torch.distributions.Distribution, sample_shape: Shape, generator: Generator | None
) -> Tensor:
    """`law.rsample` where it exists, else `law.sample`, leaving the global stream untouched.

    Stock distributions take no generator, so the global one is seeded from it and then restored.
    """
    sample_shape = torch.Size(sample_shape)
    draw = law.rsample if law.has_rsample else law.sample
    if generator is None:
        return draw(sample_shape)
    if isinstance(law, Distribution):
        return draw(sample_shape, generator=generator)  # type: ignore[call-arg]
    device = generator.device
    seed = int(torch.randint(1 << 62, (), generator=generator, device=device))
    if device.type == "cuda":
        index = torch.cuda.current_device() if device.index is None else device.index
        stream = torch.cuda.default_generators[index]
    else:
        stream = torch.default_generator
    state = stream.get_state()
    try:
        stream.manual_seed(seed)
        return draw(sample_shape)
    finally:
        stream.set_state(state)
