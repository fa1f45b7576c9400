"""A second device that holds real values: CPU data behind a wrapper, with CUDA's mixing rule.

Unlike fake or meta tensors it runs validation, rejection loops, fits and backward, on a CPU build.
"""

import contextlib
import functools
import importlib
from unittest import mock

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

KIND = "mock"
COPIES = {"_to_copy", "copy_"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # CPU indices are allowed


@functools.cache
def registered():
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this release of torch has no devices written in Python")

    class Backend(backend_registration._DummyBackendModule):
        """A device cannot be unregistered, so later tests must find it harmless."""

        _initialized = False

        def device_count(self):
            return 0

        def is_available(self):
            return False

        def get_amp_supported_dtype(self):
            return [torch.float16, torch.bfloat16]

    backend_registration._setup_privateuseone_for_python_backend(KIND, Backend())
    # The compiler lists torch's functions once, and must not meet the patched `torch.tensor`.
    importlib.import_module("torch._dynamo.trace_rules").get_torch_obj_rule_map()
    return torch.device(KIND, 0)


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, data):
        new = torch.Tensor._make_wrapper_subclass(
            cls,
            data.shape,
            data.stride(),
            data.storage_offset(),
            dtype=data.dtype,
            device=registered(),
        )
        new.host = data
        return new

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __repr__(self):
        return f"OnDevice({self.host})"

    def tolist(self):
        return self.host.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


def run(func, args, kwargs):
    name, target = func.overloadpacket.__name__, kwargs.get("device")
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    placed = any(isinstance(each, OnDevice) for each in tensors)
    wrap = placed if target is None else target.type == KIND
    if not (placed or wrap):
        return func(*args, **kwargs)
    checked = [args[0], *args[2:3]] if name in INDEXING else tensors
    stray = [t for t in checked if type(t) is torch.Tensor and t.dim()]
    if placed and stray and name not in COPIES:
        raise RuntimeError(f"{func} mixes devices: CPU tensor of shape {tuple(stray[0].shape)}")
    inner, options = tree_map(lambda t: t.host if isinstance(t, OnDevice) else t, (args, kwargs))
    if target is not None:
        options["device"] = torch.device("cpu")
    result = func(*inner, **options)
    if name == "copy_":
        return args[0]
    if not wrap:
        return result
    result = tree_map(lambda t: OnDevice(t) if isinstance(t, torch.Tensor) else t, result)
    if not placed:
        return result
    return return_and_correct_aliasing(func, args, kwargs, result)


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


class Literals(TorchFunctionMode):
    """`torch.tensor` and list indices copy to the device below the Python dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is torch.Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device, **kwargs}
            return torch.tensor(*args[1:], **kwargs)
        if func is torch.as_tensor and kwargs.get("device") is not None:
            device = kwargs.pop("device")
            return func(*args, **kwargs).to(device)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(
                torch.tensor(i, dtype=torch.long) if isinstance(i, (list, tuple)) else i
                for i in index
            )
            args = (args[0], index, *(self._number(each, args[0]) for each in args[2:]))
        return func(*args, **kwargs)

    @staticmethod
    def _number(value, like):
        return value if isinstance(value, torch.Tensor) else like.new_full((), value)


@contextlib.contextmanager
def second_device():
    device, literal = registered(), torch.tensor

    def tensor(*args, device=None, **kwargs):  # patched, as no function mode runs in backward
        return literal(*args, **kwargs).to(device or "cpu")

    one_thread = torch.autograd.set_multithreading_enabled(False)
    with mock.patch("torch.tensor", tensor), one_thread, Literals(), Factories():
        yield device
