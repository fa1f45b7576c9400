"""Counting tensor operations, and those that would make the host wait for a GPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

# They return a Python value, have a data-dependent shape, or read an error code.
WAITING = {
    "_local_scalar_dense",
    "is_nonzero",
    "equal",
    "allclose",
    "nonzero",
    "masked_select",
    "bincount",
    "_unique2",
    "unique_dim",
    "unique_consecutive",
    "_linalg_check_errors",
}


class OperationLog(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations = []
        self.synchronizations = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        kwargs = kwargs or {}
        if not func.is_view:
            self.operations.append(name)
        masked = name in ("index", "index_put", "index_put_") and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        unsized = func is torch.ops.aten.repeat_interleave.Tensor and not kwargs.get("output_size")
        if name in WAITING or masked or unsized:
            self.synchronizations.append(name)
        return func(*args, **kwargs)
