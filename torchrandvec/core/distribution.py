"""The base class, which holds every part of the contract that is not mathematics."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import torch
from pyro.distributions import TorchDistribution
from torch import Generator, Size, Tensor
from torch.distributions import register_kl
from torch.distributions.constraints import Constraint

from . import storage
from .backend import traced_sizes, tracing
from .backend.checks import expect, explained_by, open_call
from .backend.device import needs_grad, on_host, tuned
from .backend.memory import require_memory
from .calls import protect_methods, public_call
from .cpu.blocks import TEMPORARIES, block_rows, contiguous, fill_rows, map_rows
from .parameters import Shape, TensorLike, broadcast_shapes
from .rebuilding import Rebuildable
from .shapes import infer_shapes
from .stock import provenance
from .stock.casting import moved
from .validation import require, require_shape, surely_finite

D = TypeVar("D", bound="Distribution")
E = TypeVar("E", bound="Distribution")
F = TypeVar("F", bound=Callable[..., Tensor])
T = TypeVar("T")


class Distribution(Rebuildable, TorchDistribution):
    """A Pyro distribution whose parameters stay unexpanded.

    A subclass converts its arguments with `as_tensors`, keeps each as `self._name`, passes them to
    this constructor, and writes `_draw` and `_log_prob`. Expansion, validation, blocks, devices,
    Pyro's tools and storage follow from that.

    Args:
        arguments: keyword arguments that rebuild this distribution. Those named in
            `arg_constraints` are validated, and their batch axes broadcast.
        event_shape: the shape of one draw.
        validate_args: whether to check values; shapes are always checked.
        batch_shapes: further named shapes to broadcast, such as that of an inner distribution.
        like: a tensor with the dtype and device of results, if no argument is one.
        factors: the Cholesky factors of named arguments, which validation then need not make.
    """

    arg_constraints: dict[str, Constraint] = {}
    support: Any
    # Whether a large call may be split into independent calls of `_draw` or `_log_prob`.
    _splits_into_blocks = True
    # The most that a call holds at once on a device, in multiples of its draws. It sizes blocks.
    _temporaries = TEMPORARIES
    # Whether `_draw` loops on values, and has no gradient. A trace then runs it eagerly.
    _draws_in_a_loop = False
    # Whether Python picks a formula or a constant by the event's size, which a trace then pins.
    _traces_one_size = False
    _memo: dict[str, Any] | None = None
    _provenance = provenance.NO_SITES

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        protect_methods(cls)

    def __init__(
        self,
        arguments: dict[str, Any],
        event_shape: Shape,
        validate_args: bool | None,
        *,
        batch_shapes: Mapping[str, Shape] | None = None,
        like: Tensor | None = None,
        factors: Mapping[str, Tensor] | None = None,
    ) -> None:
        if validate_args is not None:
            self._validate_args = validate_args
        shapes = dict(batch_shapes or {})
        constraints = self.arg_constraints
        for name, value in arguments.items():
            if name in constraints and isinstance(value, Tensor):
                event_dim = constraints[name].event_dim
                if value.dim() < event_dim:
                    require_shape(name, value, *"lmn"[-event_dim:])
                shapes[name] = value.shape[: value.dim() - event_dim]
                if self._validate_args:
                    require(name, value, constraints[name], factors.get(name) if factors else None)
                like = value if like is None else like
        if like is None:
            raise TypeError(f"{type(self).__name__} has no tensor parameter, so it must pass like=")
        self._arguments = arguments
        self._like = like
        self._batch_shape = self._parameter_shape = broadcast_shapes(shapes)
        self._event_shape = Size(event_shape)
        if self._traces_one_size:
            traced_sizes.pin(event_shape)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        """Draws of shape `shape + event_shape`; the unexpanded parameters broadcast to `shape`."""
        raise NotImplementedError

    def _log_prob(self, value: Tensor) -> Tensor:
        """The log density from the unexpanded parameters; the caller expands the result."""
        raise NotImplementedError(f"{type(self).__name__} has no log_prob")

    @public_call
    def expand(self: D, batch_shape: Shape, _instance: Any = None) -> D:
        """The same law over a larger batch. No parameter is copied or factored again."""
        batch_shape = _as_size(batch_shape)
        shapes = {"the distribution": self._batch_shape, "batch_shape": batch_shape}
        if broadcast_shapes(shapes) != batch_shape:
            raise ValueError(
                f"batch_shape must be an expansion of {tuple(self._batch_shape)}, "
                f"but got {tuple(batch_shape)}"
            )
        new = self._shallow_copy(_instance)
        new._batch_shape = batch_shape
        return new

    @classmethod
    def infer_shapes(cls, *args: Any, **kwargs: Any) -> tuple[Size, Size]:
        """The batch and event shapes, given a shape for each tensor argument.

        Any other argument, such as a dimension or an inner distribution, is given as it is.
        """
        return infer_shapes(cls, args, kwargs)

    @public_call
    def sample(self, sample_shape: Shape = (), *, generator: Generator | None = None) -> Tensor:
        """Draw without gradients. With a `generator`, the global stream is untouched."""
        with torch.no_grad():
            # A view made here could not be changed in place under autograd; a detached one can.
            return self._sample(sample_shape, generator).detach()

    @public_call
    def rsample(self, sample_shape: Shape = (), *, generator: Generator | None = None) -> Tensor:
        """Draw with an unbiased pathwise gradient in every continuous parameter."""
        if not (self.has_rsample or type(self).has_rsample is True):
            raise NotImplementedError(f"this {type(self).__name__} has no rsample; use sample")
        return self._sample(sample_shape, generator)

    @public_call
    def log_prob(self, value: TensorLike) -> Tensor:
        """The normalised log density at `value`."""
        law, value = self._align_with("value", value)
        require_shape("value", value, *self._event_shape)
        leading = value.shape[: value.dim() - len(self._event_shape)]
        shape = broadcast_shapes({"value": leading, "the distribution": self._batch_shape})
        outer = leading[: max(0, len(leading) - len(self._parameter_shape))]
        if self._splits(outer, value):
            result = law._log_prob_in_blocks(value, outer)
        else:
            result = law._checked_log_prob(value)
        return result if result.shape == shape else result.expand(shape)

    def entropy(self) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} has no entropy in closed form")

    def _log_prob_in_blocks(self, value: Tensor, outer: Size) -> Tensor:
        rows = value.reshape(-1, *value.shape[len(outer) :])
        score = self._for_one_call()._checked_log_prob

        def locate() -> None:
            """A block would give its own index, and not the caller's."""
            if self._validate_args:
                self._validate_sample(value)

        with explained_by(locate):
            work = self._work(self._numbers_to_score(outer, value))
            result = map_rows(score, rows, rows=len(rows), row_elements=work)
        return result.reshape(outer + result.shape[1:])

    def _checked_log_prob(self, value: Tensor) -> Tensor:
        if (
            self._validate_args
            and tuned(value)
            and value.numel()
            and self._in_support_if_finite(value)
        ):
            result = self._log_prob(value)
            if not surely_finite(result):
                self._validate_sample(value)
            return result
        if self._validate_args:
            self._validate_sample(value)
        result = self._log_prob(value)
        leading = value.shape[: value.dim() - len(self._event_shape)]
        if result.dim() < len(leading) or result.shape[:1] == (1,):  # a constant density
            result = result.expand(broadcast_shapes({"value": leading, "result": result.shape}))
        return result

    def _in_support_if_finite(self, value: Tensor) -> bool:
        """Whether a finite density would prove `value` valid. False means "check it first"."""
        return False

    def _validate_sample(self, value: Tensor) -> None:
        require("value", value, self.support)

    def _sample(self, sample_shape: Shape, generator: Generator | None) -> Tensor:
        shape = as_sample_shape(sample_shape) + self._batch_shape
        self._require_generator(generator)
        size = math.prod(shape) * math.prod(self._event_shape) * self._like.element_size()
        require_memory("the draws", size, self._like, "draw fewer, or smaller ones, at a time")
        if self._draws_in_a_loop and torch.jit.is_tracing():
            return self._sample_when_replayed(shape, generator)
        split = len(shape) - len(self._parameter_shape)
        outer, inner = shape[:split], shape[split:]
        if not self._splits(outer):
            return contiguous(self._checked_draw(shape, generator))
        law = self._for_one_call()
        draws = fill_rows(
            lambda start, stop: law._checked_draw(Size((stop - start, *inner)), generator),
            outer.numel(),
            self._work(self._numbers_per_draw),
            self._like,
        )
        return draws.view(shape + self._event_shape)

    def _sample_when_replayed(self, shape: Size, generator: Generator | None) -> Tensor:
        """Draws that a trace makes afresh, from the parameters and the sizes of each run."""
        sizes = [torch.as_tensor(each) for each in traced_sizes.recorded_sizes(shape)]

        def draw(*tensors: Tensor) -> Tensor:
            parameters = iter(tensors[len(sizes) :])
            law = self._map_tensors(lambda _: next(parameters))
            law._batch_shape = Size([int(each) for each in tensors[: len(sizes)]])
            return law.sample(generator=generator)

        return tracing.rerun_when_replayed(draw, [*sizes, *self._argument_tensors()])

    def _require_generator(self, generator: Generator | None) -> None:
        if not (generator is None or isinstance(generator, Generator)):
            raise ValueError(f"generator must be a torch.Generator, but got {generator!r}")
        if generator is not None and generator.device.type != self._like.device.type:
            raise ValueError(
                f"generator must be on the parameters' device, {self._like.device}, "
                f"but got one on {generator.device}"
            )

    def _checked_draw(self, shape: Size, generator: Generator | None) -> Tensor:
        draws = self._draw(shape, generator)
        if self._validate_args and not surely_finite(draws):
            expect(draws.isfinite(), self._refuse_overflow)
        return draws

    def _refuse_overflow(self) -> None:
        raise ValueError(
            f"a draw of {type(self).__name__} overflows {self._like.dtype}: "
            "its parameters are outside the range documented for this dtype"
        )

    @property
    def _numbers_per_draw(self) -> int:
        """How many numbers one draw of the unexpanded batch works on."""
        return self._parameter_shape.numel() * self._event_shape.numel()

    @property
    def _numbers_per_density(self) -> int:
        """The same for scoring one value, which is less where a matrix product does it."""
        return self._numbers_per_draw

    def _numbers_to_score(self, outer: Size, value: Tensor) -> int:
        """The same for a row of `value`. No product saves work if each member has its own value."""
        given = math.prod(value.shape[len(outer) :])
        return max(self._numbers_per_density, min(self._numbers_per_draw, given))

    def _work(self, numbers: int) -> int:
        """What a row of so many numbers weighs in a block."""
        return numbers if on_host(self._like) else -(-numbers * self._temporaries // TEMPORARIES)

    def _splits(self, outer: Size, value: Tensor | None = None) -> bool:
        """Whether to work in blocks over axes of shape `outer`, which share their parameters.

        Draws always do, since blocks decide the order of the noise. Scoring a `value` on the CPU
        does not under autograd, where the temporaries outlive their block.
        """
        if not (outer and self._splits_into_blocks):
            return False
        rows = math.prod(outer)
        numbers = self._numbers_per_draw if value is None else self._numbers_to_score(outer, value)
        if block_rows(rows, self._work(numbers), self._like) >= rows:
            return False
        return value is None or not (
            on_host(value) and needs_grad(value, *storage.tensors_in(self))
        )

    def _for_one_call(self: D) -> D:
        """A copy on which `once_per_call` properties remember their values."""
        law = self._shallow_copy()
        law._memo = {}
        return law

    def _expanded(self, tensor: Tensor, event_dim: int = 0) -> Tensor:
        """A view of `tensor` with the full batch shape before its last `event_dim` axes."""
        return tensor.expand(self._batch_shape + tensor.shape[tensor.dim() - event_dim :])

    def _expand_to_own_batch(self, derived: D) -> D:
        """A law derived from the unexpanded parameters, over this law's batch as well."""
        shapes = {"the distribution": self._batch_shape, "the arguments": derived._batch_shape}
        shape = broadcast_shapes(shapes)
        return derived if shape == derived._batch_shape else derived.expand(shape)

    def __repr__(self) -> str:
        shown = (
            f"{name}: {value.shape if isinstance(value, Tensor) and value.numel() != 1 else value}"
            for name, value in self._arguments.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def comparable(p: D, q: E) -> tuple[D, E, Size]:
    """Two laws in one dtype and on one device, and their joint batch shape, as a KL needs."""
    if p._event_shape != q._event_shape:
        raise ValueError(
            "the two distributions must have one event shape, "
            f"but got {tuple(p._event_shape)} and {tuple(q._event_shape)}"
        )
    shape = broadcast_shapes({"the first law": p._batch_shape, "the second": q._batch_shape})
    wide = torch.float64 in (p._like.dtype, q._like.dtype)
    dtype = torch.float64 if wide else torch.float32
    if p._like.device != q._like.device:
        if p._goes_anywhere():
            return moved(p, dtype, q._like.device), moved(q, dtype), shape
        q = q._following("the other distribution", p._like.device, dtype)
    return moved(p, dtype), moved(q, dtype), shape


def register_divergence(p: type, q: type) -> Callable[[F], F]:
    """`register_kl`, for a function that is then a public call like any method."""
    return lambda function: register_kl(p, q)(public_call(function))


class Parameter:
    """The public view of `self._name`, expanded to the batch shape."""

    def __init__(self, event_dim: int = 0) -> None:
        self._event_dim = event_dim

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = f"_{name}"

    def __get__(self, law: Any, owner: type | None = None) -> Tensor:
        if law is None:
            return self  # type: ignore[return-value]
        value = law._expanded(getattr(law, self._name), self._event_dim)
        if law._provenance and open_call.checks is None:
            return provenance.with_sites(value, law._provenance)
        return value


class once_per_call(Generic[T]):
    """A property that the blocks of one large call share, such as a normaliser.

    Nothing is kept between calls, so it cannot go stale when an optimiser updates a parameter.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self._name = compute, compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, law: Any, owner: type | None = None) -> T:
        if law is None:
            return self  # type: ignore[return-value]
        if law._memo is None:
            return self._compute(law)
        if self._name not in law._memo:
            law._memo[self._name] = self._compute(law)
        return law._memo[self._name]


def as_sample_shape(sample_shape: Shape) -> Size:
    """Check a caller's `sample_shape`."""
    try:
        shape = _as_size(sample_shape)
    except TypeError:
        shape = None
    if shape is None or any(size < 0 for size in shape):
        raise ValueError(
            f"sample_shape must be a sequence of sizes, such as (100,), but got {sample_shape!r}"
        )
    return shape


def _as_size(shape: Shape) -> Size:
    return traced_sizes.plain_size(shape) if torch.jit.is_tracing() else Size(shape)
