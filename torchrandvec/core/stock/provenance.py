"""Pyro's provenance tensors, which its tools pass to find out which sites depend on which.

They are no real tensors to a custom derivative or to `item`. So a call computes on plain tensors,
and each of its results depends on every argument.
"""

import copy
from collections.abc import Iterable
from typing import Any

from pyro.ops.provenance import (
    ProvenanceTensor,
    detach_provenance,
    get_provenance,
    track_provenance,
)
from torch import Tensor
from torch.distributions import Distribution

from ..storage import tensors_in
from .casting import map_tensors

Sites = frozenset[Any]
NO_SITES: Sites = frozenset()
_INERT = {Tensor, bool, int, float, str, type(None)}


def sites_in(items: Iterable[Any]) -> Sites:
    """The sites on which the items depend. One of our objects keeps its own in `_provenance`."""
    sites = NO_SITES
    for item in items:
        if type(item) in _INERT:
            continue
        if isinstance(item, ProvenanceTensor):
            sites |= get_provenance(item)
        elif _is_ours(item):
            sites |= item._provenance
        elif isinstance(item, (list, tuple)):
            if not set(map(type, item)) <= _INERT:
                sites |= sites_in(item)
        elif isinstance(item, Distribution):
            sites |= sites_in(tensors_in(item))
            sites |= sites_in(each for each in vars(item).values() if _is_ours(each))
    return sites


def without_sites(item: Any) -> Any:
    """`item` with plain tensors, which our own objects already hold."""
    if _is_ours(item) or not sites_in([item]):
        return item
    return map_tensors(item, detach_provenance)


def with_sites(result: Any, sites: Sites) -> Any:
    """`result`, as depending on `sites`."""
    if _is_ours(result):
        result = copy.copy(result)  # it may be an argument, which outlives the tracking
        result._provenance = result._provenance | sites
        return result
    if isinstance(result, tuple) and hasattr(result, "_fields"):
        return type(result)(*(with_sites(each, sites) for each in result))
    if type(result) in (list, tuple):
        return type(result)(with_sites(each, sites) for each in result)
    return map_tensors(result, lambda tensor: track_provenance(tensor, sites))


def _is_ours(item: Any) -> bool:
    return hasattr(type(item), "_provenance")
