"""The tensors that a caller's function closes over, as inputs that a trace can replace.

A trace runs a loop eagerly, on the tensors that it is handed. Those inside a function would keep
the values of the first run.
"""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


class Captured:
    """`function` of one tensor, with the other tensors that it reads when called on `example`."""

    def __init__(self, function: Callable[[Tensor], Any], example: Tensor) -> None:
        found: dict[int, Tensor] = {}
        for _ in range(2):  # the first call may leave a cached tensor for later ones
            with _Outside(example, lambda tensor: found.setdefault(id(tensor), tensor)):
                function(example)
        self._function, self._originals, self._current = function, found, found

    def __call__(self, argument: Tensor) -> Any:
        with _Outside(argument, self._replacement):
            return self._function(argument)

    def _replacement(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._current:
            raise NotImplementedError(
                "under torch.jit.trace a function must read the same tensors at every call, "
                "but this one now reads another"
            )
        return self._current[id(tensor)]

    def _map_tensors(self, convert: Callable[[Tensor], Tensor]) -> "Captured":
        new = copy.copy(self)
        new._current = {key: convert(tensor) for key, tensor in self._current.items()}
        return new


class _Outside(TorchFunctionMode):
    """Passes each tensor that was not made inside this context through `replace`."""

    def __init__(self, argument: Tensor, replace: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._inside, self._replace = {id(argument): argument}, replace

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = _each_tensor((args, kwargs or {}), self._read)
        result = func(*args, **kwargs)
        _each_tensor(result, lambda tensor: self._inside.setdefault(id(tensor), tensor))
        return result

    def _read(self, tensor: Tensor) -> Tensor:
        return tensor if id(tensor) in self._inside else self._replace(tensor)


def _each_tensor(item: Any, visit: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(item, Tensor):
        return visit(item)
    if isinstance(item, dict):
        return {name: _each_tensor(each, visit) for name, each in item.items()}
    if isinstance(item, (list, tuple)):
        visited = [_each_tensor(each, visit) for each in item]
        return type(item)(visited) if type(item) in (list, tuple) else item
    return item
