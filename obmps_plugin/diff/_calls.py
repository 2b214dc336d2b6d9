"""`Call`: a function with checked arguments, on NumPy arrays and on batches of them."""

import math
import sys
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from .._adjoints.tape import Gradients, Taped
from .._base import checks, limits, speeds
from .._base.chunks import run_chunks, spans
from .._base.errors import one_warning
from .._base.jobs import Job
from .._base.types import Array

SECOND_DERIVATIVE = (
    "`obmps_plugin.diff` has no second derivative, and no forward mode. Take differences of its "
    "gradients instead."
)


class Function(Protocol):
    """Everything but the arrays. It pickles, so that an executor can run it."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def job(self, given: Mapping[str, Array], wanted: frozenset[str]) -> Job[Taped]:
        """The flat values of one member of a batch, without exponents."""


def framework_of(value: Any) -> str | None:
    """ "torch" or "jax" for their arrays, without importing them."""
    for name, kind in (("torch", "Tensor"), ("jax", "Array")):
        if isinstance(value, getattr(sys.modules.get(name), kind, ())):
            return name
    return None


def is_complex(array: Any) -> bool:
    return "complex" in str(array.dtype)


class Call:
    """The first of the `inputs` has `rank` axes of its own, and any before them are a batch.

    Under a framework's ``vmap``, all the arrays come with further axes in front, the same for all.
    """

    def __init__(
        self, function: Function, inputs: dict[str, Any], rank: int, is_complex: bool
    ) -> None:
        self.function, self.inputs, self.is_complex = function, inputs, is_complex
        self._shapes = {name: tuple(value.shape) for name, value in inputs.items()}
        self._first = next(iter(inputs))
        self._batch = self._shapes[self._first][:-rank]
        self._own_shapes = self._shapes | {self._first: self._shapes[self._first][-rank:]}
        self.shape = self._batch + function.shape

    @property
    def framework(self) -> str | None:
        found = {framework_of(value): name for name, value in self.inputs.items()}
        if "jax" in found and "torch" in found:
            raise TypeError(f"`{found['jax']}` is from JAX, but `{found['torch']}` from PyTorch")
        return next(filter(None, found), None)

    def take_traced(self) -> dict[str, Any]:
        """The framework's arrays. The call forgets them, so that it may outlive their trace."""
        traced = {name: value for name, value in self.inputs.items() if framework_of(value)}
        self.inputs = {name: value for name, value in self.inputs.items() if name not in traced}
        return traced

    def forward(
        self, arrays: Mapping[str, Any], wanted: frozenset[str]
    ) -> tuple[Array, Callable[[Array], Gradients]]:
        """The value, and its pullback. `arrays` take the place of the `inputs`."""
        given, mapped = self._checked(arrays)
        if mapped + self._batch:
            found = self._in_chunks(_values, self._members(given, mapped), frozenset())
            value = np.array(found).reshape(mapped + self.shape)
            return self._typed(value), lambda cotangent: self.backward(given, cotangent, wanted)
        taped = self.function.job(given, wanted).run()

        def pullback(cotangent: Array) -> Gradients:
            return _completed(taped.pullback(cotangent.ravel()), given, wanted)

        return self._typed(taped.mantissas.reshape(self.shape)), pullback

    def backward(
        self, arrays: Mapping[str, Any], cotangent: Array, wanted: frozenset[str]
    ) -> Gradients:
        """The pullback from scratch. A batch keeps no tables, and so has to run again."""
        given, mapped = self._checked(arrays)
        if not mapped + self._batch:
            return self.forward(given, wanted)[1](cotangent)
        members = self._members(given, mapped)
        members["cotangent"] = cotangent.reshape(
            len(members[self._first]), math.prod(self.function.shape)
        )
        found, gradients = self._in_chunks(_gradients, members, wanted), {}
        batch_axes = tuple(range(len(mapped), len(mapped + self._batch)))
        for name in wanted:
            each = np.array([own[name] for own in found], given[name].dtype)
            each = each.reshape(mapped + self._batch + self._own_shapes[name])
            gradients[name] = each if name == self._first else np.asarray(each.sum(batch_axes))
        return gradients

    def _typed(self, value: Array) -> Array:
        return value.astype(complex) if self.is_complex else value.real.astype(float)

    def _checked(self, arrays: Mapping[str, Any]) -> tuple[dict[str, Array], tuple[int, ...]]:
        """Copies in double precision, and the axes that ``vmap`` has put in front."""
        given = {name: checks.numbers_array(own, name) for name, own in arrays.items()}
        name, array = next(iter(given.items()))
        mapped = array.shape[: array.ndim - len(self._shapes[name])]
        for name in self._shapes.keys() - given.keys():
            given[name] = np.broadcast_to(self.inputs[name], mapped + self._shapes[name])
        return given, mapped

    def _members(self, given: dict[str, Array], mapped: tuple[int, ...]) -> dict[str, Array]:
        """Each array with one axis in front, for all the members of the batch."""
        whole, members = mapped + self._batch, {}
        size = math.prod(whole)
        memory = 48 * size * sum(map(math.prod, [self.function.shape, *self._own_shapes.values()]))
        limits.require(f"A batch of {size}", memory=memory)
        for name, array in given.items():
            own = self._own_shapes[name]
            if name != self._first:
                array = array.reshape(mapped + (1,) * len(self._batch) + own)
            members[name] = np.broadcast_to(array, whole + own).reshape(size, *own)
        return members

    def _in_chunks(
        self, work: Callable[..., list[Any]], members: dict[str, Array], wanted: frozenset[str]
    ) -> list[Any]:
        if not (size := len(members[self._first])):
            return []
        job = self.function.job(_member(members, 0), wanted)
        if not (cost := job.cost).fits():
            job.run()  # It is refused, with its own advice.
        limits.require(f"A batch of {size}", operations=size * cost.operations)
        tasks = spans(size, speeds.CHUNK / (cost.seconds + speeds.PATTERN))
        shared = self.function, members, wanted
        with one_warning("of the values in this batch"):
            chunks = run_chunks(work, shared, tasks, "Batch", memory=cost.memory)
            return [own for chunk in chunks for own in chunk]


Shared = tuple[Function, dict[str, Array], frozenset[str]]


def _member(members: dict[str, Array], place: int) -> dict[str, Array]:
    return {name: np.array(own[place]) for name, own in members.items() if name != "cotangent"}


def _values(shared: Shared, span: tuple[int, int]) -> list[Array]:
    function, members, wanted = shared
    return [function.job(_member(members, i), wanted).run().mantissas for i in range(*span)]


def _gradients(shared: Shared, span: tuple[int, int]) -> list[Gradients]:
    (function, members, wanted), found = shared, []
    for place in range(*span):
        given = _member(members, place)
        gradients = function.job(given, wanted).run().pullback(members["cotangent"][place])
        found.append(_completed(gradients, given, wanted))
    return found


def _completed(found: Gradients, given: Mapping[str, Array], wanted: frozenset[str]) -> Gradients:
    """Each gradient with the shape and the type of its argument."""
    gradients = {}
    for name in wanted:
        own = np.zeros(given[name].shape) + found.get(name, 0)
        gradients[name] = np.asarray(own + 0j if is_complex(given[name]) else own.real)
    return gradients
