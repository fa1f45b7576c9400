"""Random bits for large CPU batches.

torch's CPU generator makes one number at a time on one thread. SplitMix64 (Steele, Lea and Flood,
2014) hashes a counter, so whole-tensor integer operations produce its stream on every core. Each
call takes a fresh 64-bit starting point from torch's generator, which so still decides the draws.
"""

import functools

import torch
from torch import Generator, Tensor

_SPAN = 1 << 18  # words mixed at a time, to stay in cache
_INCREMENT = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, None))


def random_words(count: int, generator: Generator | None) -> Tensor:
    """`count` independent int64 numbers with all 64 bits random."""
    seed = torch.empty((), dtype=torch.int64, device="cpu")
    return splitmix64(int(seed.random_(-(1 << 63), None, generator=generator)), count)


def splitmix64(seed: int, count: int) -> Tensor:
    """The first `count` outputs of SplitMix64 from the state `seed`, as signed integers."""
    steps = _steps()
    words = steps.new_empty(count)
    scratch = steps.new_empty(min(count, _SPAN))
    for start in range(0, count, _SPAN):
        span = words[start : start + _SPAN]
        shifted = scratch[: len(span)]
        torch.add(steps[: len(span)], _signed(seed + start * _INCREMENT), out=span)
        for shift, multiplier in _ROUNDS:
            # The mask makes the signed shift a logical one.
            torch.bitwise_right_shift(span, shift, out=shifted)
            span.bitwise_xor_(shifted.bitwise_and_((1 << (64 - shift)) - 1))
            if multiplier is not None:
                span.mul_(_signed(multiplier))
    return words


def _signed(word: int) -> int:
    return (word + (1 << 63)) % (1 << 64) - (1 << 63)


@functools.cache
def _steps() -> Tensor:
    with torch.inference_mode(False):
        return torch.arange(1, _SPAN + 1, device="cpu") * _signed(_INCREMENT)
