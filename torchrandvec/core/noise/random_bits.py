"""Random bits for large CPU batches.

torch's CPU generator makes one number at a time on one thread. SplitMix64 (Steele, Lea and Flood,
2014) hashes a counter, so whole-tensor integer operations produce its stream on every core. Each
call takes a fresh 64-bit starting point from torch's generator, which so still decides the draws.
"""

import functools

import torch
from torch import Generator, Tensor

SPAN = 1 << 18  # words mixed at a time, to stay in cache
_MIXED_FROM = 1 << 14  # fewer words come sooner from one call of torch's generator
_INCREMENT = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def random_words(count: int, generator: Generator | None) -> Tensor:
    """`count` independent int64 numbers with all 64 bits random."""
    words = torch.empty(count if count < _MIXED_FROM else 1, dtype=torch.int64, device="cpu")
    words.random_(-(1 << 63), None, generator=generator)
    return words if count < _MIXED_FROM else splitmix64(int(words), count)


def splitmix64(seed: int, count: int) -> Tensor:
    """The first `count` outputs of SplitMix64 from the state `seed`, as signed integers."""
    steps, rounds = _constants()
    words = steps.new_empty(count)
    scratch = steps.new_empty(min(count, SPAN))
    for start in range(0, count, SPAN):
        span = words[start : start + SPAN]
        shifted = scratch[: len(span)]
        torch.add(steps[: len(span)], _signed(seed + start * _INCREMENT), out=span)
        for each in rounds:
            # The mask makes the signed shift a logical one.
            shift, mask, multiplier = each
            torch.bitwise_right_shift(span, shift, out=shifted)
            span.bitwise_xor_(shifted.bitwise_and_(mask))
            if each is not rounds[-1]:
                span.mul_(multiplier)
    return words


def _signed(word: int) -> int:
    return (word + (1 << 63)) % (1 << 64) - (1 << 63)


@functools.cache
def _constants() -> tuple[Tensor, list[tuple[Tensor, ...]]]:
    """The counters of a span, and each round's numbers as tensors, which torch need not wrap."""
    rounds = [(shift, (1 << (64 - shift)) - 1, _signed(factor)) for shift, factor in _ROUNDS]
    with torch.inference_mode(False):
        steps = torch.arange(1, SPAN + 1, device="cpu") * _signed(_INCREMENT)
        return steps, [steps.new_tensor(each).unbind() for each in rounds]
