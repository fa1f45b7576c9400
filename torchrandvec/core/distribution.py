"""The base class, which holds every part of the contract that is not mathematics."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import torch
from pyro.distributions import TorchDistribution
from torch import Generator, Size, Tensor
from torch.distributions.constraints import Constraint

from . import storage
from .backend.device import on_host, tuned
from .backend.private_torch import all_true
from .calls import protect_methods, public_call
from .cpu.blocks import block_rows, contiguous, fill_rows
from .parameters import Shape, TensorLike, as_tensor_like, broadcast_shapes
from .stock.casting import cast_law
from .validation import require, require_shape, surely_finite

D = TypeVar("D", bound="Distribution")
E = TypeVar("E", bound="Distribution")
T = TypeVar("T")


class Distribution(TorchDistribution):
    """A Pyro distribution whose parameters stay unexpanded.

    A subclass converts its arguments with `as_tensors`, keeps each as `self._name`, passes them to
    this constructor, and writes `_draw` and `_log_prob`. Expansion, validation, blocking, autocast
    and storage follow from that.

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
    # Attributes that a caller may set, and that are stored beside the arguments.
    _settings: tuple[str, ...] = ()
    _memo: dict[str, Any] | None = None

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

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        """Draws of shape `shape + event_shape`; the unexpanded parameters broadcast to `shape`."""
        raise NotImplementedError

    def _log_prob(self, value: Tensor) -> Tensor:
        """The log density from the unexpanded parameters; the caller expands the result."""
        raise NotImplementedError(f"{type(self).__name__} has no log_prob")

    def expand(self: D, batch_shape: Shape, _instance: Any = None) -> D:
        """The same law over a larger batch. No parameter is copied or factored again."""
        batch_shape = Size(batch_shape)
        shapes = {"the distribution": self._batch_shape, "batch_shape": batch_shape}
        if broadcast_shapes(shapes) != batch_shape:
            raise ValueError(
                f"batch_shape must be an expansion of {tuple(self._batch_shape)}, "
                f"but got {tuple(batch_shape)}"
            )
        new = self._shallow_copy(_instance)
        new._batch_shape = batch_shape
        return new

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
            rows = value.reshape(-1, *value.shape[len(outer) :])
            law = law._for_one_call()
            result = fill_rows(
                lambda start, stop: law._checked_log_prob(rows[start:stop]),
                len(rows),
                self._numbers_per_draw,
            )
            result = result.reshape(outer + result.shape[1:])
        else:
            result = law._checked_log_prob(value)
        return result if result.shape == shape else result.expand(shape)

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
        split = len(shape) - len(self._parameter_shape)
        outer, inner = shape[:split], shape[split:]
        if not self._splits(outer):
            return contiguous(self._checked_draw(shape, generator))
        law = self._for_one_call()
        draws = fill_rows(
            lambda start, stop: law._checked_draw(Size((stop - start, *inner)), generator),
            outer.numel(),
            self._numbers_per_draw,
        )
        return draws.view(shape + self._event_shape)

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
        if self._validate_args and not (surely_finite(draws) or all_true(draws.isfinite())):
            raise ValueError(
                f"a draw of {type(self).__name__} overflows {draws.dtype}: "
                "its parameters are outside the range documented for this dtype"
            )
        return draws

    @property
    def _numbers_per_draw(self) -> int:
        """How many numbers one draw of the unexpanded batch works on."""
        return self._parameter_shape.numel() * self._event_shape.numel()

    def _splits(self, outer: Size, *values: Tensor) -> bool:
        """Whether to work in blocks over axes of shape `outer`, which share their parameters."""
        if not (outer and self._splits_into_blocks and on_host(self._like)):
            return False
        rows = math.prod(outer)
        return block_rows(rows, self._numbers_per_draw) < rows and tuned(
            self._like, *values, *storage.tensors_in(self)
        )

    def _for_one_call(self: D) -> D:
        """A copy on which `once_per_call` properties remember their values."""
        law = self._shallow_copy()
        law._memo = {}
        return law

    def _shallow_copy(self: D, target: D | None = None) -> D:
        new = object.__new__(type(self)) if target is None else target
        new.__dict__.update(self.__dict__)
        return new

    def _expanded(self, tensor: Tensor, event_dim: int = 0) -> Tensor:
        """A view of `tensor` with the full batch shape before its last `event_dim` axes."""
        return tensor.expand(self._batch_shape + tensor.shape[tensor.dim() - event_dim :])

    def _expand_to_own_batch(self, derived: D) -> D:
        """A law derived from the unexpanded parameters, over this law's batch as well."""
        shapes = {"the distribution": self._batch_shape, "the arguments": derived._batch_shape}
        shape = broadcast_shapes(shapes)
        return derived if shape == derived._batch_shape else derived.expand(shape)

    def _align_with(self: D, name: str, value: TensorLike) -> tuple[D, Tensor]:
        """This law and an argument in one dtype: float64 data widens float32 parameters."""
        value = as_tensor_like(name, value, self._like)
        return (self if value.dtype == self._like.dtype else self._widened()), value

    def _widened(self: D) -> D:
        arguments = {name: _widen(value) for name, value in self._arguments.items()}
        new = self._shallow_copy()
        self._library_class().__init__(new, **arguments, validate_args=False)
        new._validate_args, new._batch_shape = self._validate_args, self._batch_shape
        return new

    @classmethod
    def _library_class(cls) -> Any:
        """The class whose constructor takes `_arguments`; a user's subclass may take others."""
        return next(each for each in cls.__mro__ if each.__module__.startswith("torchrandvec."))

    def __getstate__(self) -> dict[str, Any]:
        attributes = dict(self.__dict__)
        if self._library_class() is type(self):
            kept = ("has_rsample", "_validate_args", "_batch_shape", *self._settings)
            attributes = {name: attributes[name] for name in kept if name in attributes}
        return {"format": storage.FORMAT, "arguments": self._arguments, "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        storage.check_format(state, type(self).__name__)
        self._library_class().__init__(self, **state["arguments"], validate_args=False)
        self.__dict__.pop("_validate_args", None)
        self.__dict__.update(state["attributes"])

    def __copy__(self: D) -> D:
        return self._shallow_copy()

    def __deepcopy__(self: D, memo: dict[int, Any]) -> D:
        new = object.__new__(type(self))
        new.__setstate__(storage.deep_copy(self.__getstate__(), memo))
        return new

    def __repr__(self) -> str:
        shown = (
            f"{name}: {value.shape if isinstance(value, Tensor) and value.numel() != 1 else value}"
            for name, value in self._arguments.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def comparable(p: D, q: E) -> tuple[D, E, Size]:
    """Two laws over the same events in one dtype, and their joint batch shape, as a KL needs."""
    if p._event_shape != q._event_shape:
        raise ValueError(
            "the two distributions must have one event shape, "
            f"but got {tuple(p._event_shape)} and {tuple(q._event_shape)}"
        )
    shape = broadcast_shapes({"the first law": p._batch_shape, "the second": q._batch_shape})
    name = "the other distribution"
    return p._align_with(name, q._like)[0], q._align_with(name, p._like)[0], shape


class Parameter:
    """The public view of `self._name`, expanded to the batch shape."""

    def __init__(self, event_dim: int = 0) -> None:
        self._event_dim = event_dim

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = f"_{name}"

    def __get__(self, law: Any, owner: type | None = None) -> Tensor:
        if law is None:
            return self  # type: ignore[return-value]
        return law._expanded(getattr(law, self._name), self._event_dim)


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
        shape = Size(sample_shape)
    except TypeError:
        shape = None
    if shape is None or any(size < 0 for size in shape):
        raise ValueError(
            f"sample_shape must be a sequence of sizes, such as (100,), but got {sample_shape!r}"
        )
    return shape


def _widen(argument: Any) -> Any:
    if isinstance(argument, Tensor) and argument.is_floating_point():
        return argument.double()
    if isinstance(argument, Distribution):
        return argument._widened()
    if isinstance(argument, torch.distributions.Distribution):
        return cast_law(argument, torch.float64)
    if isinstance(argument, (list, tuple)):
        return [_widen(item) for item in argument]
    return torch.float64 if isinstance(argument, torch.dtype) else argument
