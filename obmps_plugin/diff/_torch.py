"""A `Call` as an operation of PyTorch."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from .._adjoints.tape import Gradients
from .._base.options import current, using
from .._base.types import Array
from ._calls import SECOND_DERIVATIVE, Call


class _Run:
    """One call, with what its backward pass needs. That may come on another thread."""

    def __init__(self, call: Call, tensors: dict[str, Any], has_doubles: bool) -> None:
        self.call, self.names, self.settings = call, list(tensors), current()
        needed = (name for name, tensor in tensors.items() if tensor.requires_grad)
        #: The gradients that `pullback` gives.
        self.expected = frozenset(needed if torch.is_grad_enabled() else ())
        self.pullback: Callable[[Array], Gradients] | None = None
        dtypes = [tensor.dtype for tensor in tensors.values()]
        floats = [dtype for dtype in dtypes if dtype.is_floating_point or dtype.is_complex]
        bits = max((torch.finfo(dtype).bits for dtype in floats), default=64)
        is_double = has_doubles or bits == 64
        real = torch.float64 if is_double else torch.float32
        self.dtype = torch.promote_types(real, torch.complex64) if call.is_complex else real

    def arrays(self, tensors: Sequence[Any]) -> dict[str, Array]:
        return dict(zip(self.names, map(_as_array, tensors), strict=True))


def _as_array(tensor: Any) -> Array:
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64).numpy(force=True)


def _in_front(size: int, axes: Sequence[int | None], tensors: Sequence[Any]) -> list[Any]:
    """With the axis of a ``vmap`` first."""
    return [
        tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
        for axis, tensor in zip(axes, tensors, strict=True)
    ]


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(run: _Run, *tensors: Any) -> Any:
        value, pullback = run.call.forward(run.arrays(tensors), run.expected)
        run.pullback = pullback if value.shape == run.call.shape else None
        return torch.as_tensor(value).to(tensors[0].device, run.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.run = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        names = ctx.run.names
        wanted = list(itertools.compress(names, ctx.needs_input_grad[1:]))
        found = _Gradient.apply(ctx.run, frozenset(wanted), *cotangents, *ctx.saved_tensors)
        return None, *map(dict(zip(wanted, found, strict=True)).get, names)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise NotImplementedError(SECOND_DERIVATIVE)

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], run: _Run, *tensors: Any) -> tuple[Any, int]:
        return _Value.apply(run, *_in_front(info.batch_size, axes[1:], tensors)), 0


class _Gradient(torch.autograd.Function):
    """An operation of its own, so that a second derivative cannot take it for a constant."""

    @staticmethod
    def forward(run: _Run, wanted: frozenset[str], cotangent: Any, *tensors: Any) -> Any:
        weights = _as_array(cotangent)
        with using(run.settings):
            if run.pullback and wanted == run.expected and weights.shape == run.call.shape:
                found = run.pullback(weights)
            else:
                found = run.call.backward(run.arrays(tensors), weights, wanted)
        return tuple(
            torch.as_tensor(np.array(found[name])).to(tensor.device, tensor.dtype)
            for name, tensor in zip(run.names, tensors, strict=True)
            if name in wanted
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """Nothing is differentiated again, so nothing is saved."""

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        raise NotImplementedError(SECOND_DERIVATIVE)

    jvp = backward

    @staticmethod
    def vmap(
        info: Any, axes: Sequence[int | None], run: _Run, wanted: frozenset[str], *tensors: Any
    ) -> tuple[Any, tuple[int, ...]]:
        found = _Gradient.apply(run, wanted, *_in_front(info.batch_size, axes[2:], tensors))
        return found, (0,) * len(found)


def answer(call: Call, has_doubles: bool) -> Any:
    tensors = call.take_traced()
    return _Value.apply(_Run(call, tensors, has_doubles), *tensors.values())
