"""What a call would ask of a GPU, counted on a CPU."""

import collections
import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchrandvec.core.backend.device import accelerator_path

FREE = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"),
    *("detach", "lift_fresh", "_local_scalar_dense", "_linalg_check_errors"),
    *("unsqueeze_", "squeeze_", "transpose_", "t_"),
}
SHAPE_ONLY = {"new_zeros", "new_ones", "new_full", "zeros_like", "ones_like", "full_like"}
WAITING = {
    # They return a Python value, or have a shape that depends on values.
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select"),
    *("bincount", "_unique2", "unique_dim", "unique_consecutive"),
    # They read a status on the host.
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_matrix_exp"),
    "lift_fresh",  # torch.tensor(list or array, device=...) is a blocking copy
}


def tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def touched_bytes(tensor):
    count = tensor.element_size()
    for size, stride in zip(tensor.shape, tensor.stride()):
        count *= size if stride else min(size, 1)
    return count


class Meter(TorchDispatchMode):
    """Counts of what runs inside it.

    Attributes:
        ops: operations that are not views or bare allocations, a lower bound on launches.
        waits: those that make the host wait for a GPU, known waits inside kernels included.
        bytes: read and written; a broadcast axis is read once.
        peak: the most bytes alive at once, without any workspace of a library.
    """

    def __init__(self):
        super().__init__()
        self.ops, self.waits = collections.Counter(), collections.Counter()
        self.bytes = self.live = self.peak = 0
        self._storages = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        inputs, outputs = tensors((args, kwargs)), tensors(result)
        masked = name in ("index", "index_put", "index_put_") and any(
            index.dtype == torch.bool for index in tensors(args[1])
        )
        unsized = func is torch.ops.aten.repeat_interleave.Tensor and "output_size" not in (
            kwargs or {}
        )
        if name in WAITING or masked or unsized:
            self.waits[name] += 1
        self._track(inputs, outputs)
        if not (func.is_view or name in FREE):
            self.ops[name] += 1
            self.bytes += sum(
                map(touched_bytes, outputs if name in SHAPE_ONLY else inputs + outputs)
            )
        return result

    def _track(self, inputs, outputs):
        known = {each.untyped_storage()._cdata for each in inputs}
        for storage in (each.untyped_storage() for each in outputs):
            key = storage._cdata
            if key not in known and key not in self._storages:
                self._storages.add(key)
                self.live += storage.nbytes()
                weakref.finalize(storage, self._release, key, storage.nbytes())
        self.peak = max(self.peak, self.live)

    def _release(self, key, size):
        self._storages.discard(key)
        self.live -= size


def measure(call, warm_up=True):
    """The `Meter` of a call on the accelerator path, once its constant tables exist."""
    with accelerator_path():
        if warm_up:
            call()
        with Meter() as meter:
            call()
    return meter
