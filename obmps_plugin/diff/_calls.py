"""`Call`: a function with checked arguments, on NumPy arrays and on batches of them."""

import functools
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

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

#: From the arrays of one member of a batch, and the names of the wanted gradients, to its flat
#: values without exponents. It pickles, so that an executor can run it.
Function = Callable[[Mapping[str, Array], frozenset[str]], Job[Taped]]


def framework_of(value: Any) -> str | None:
    """The name of the framework whose array this is, which is not imported to find out."""
    for name, kind in (("torch", "Tensor"), ("jax", "Array")):
        if isinstance(value, getattr(sys.modules.get(name), kind, ())):
            return name
    return None


def is_complex(array: Any) -> bool:
    return "complex" in str(array.dtype)


class Call:
    """The first of the `inputs` has `rank` axes of its own, and any before them are a batch.

    Each member of it has values of this `shape`. Under a framework's ``vmap``, all the arrays come
    with further axes in front, the same for all.
    """

    def __init__(
        self,
        function: Function,
        inputs: dict[str, Any],
        shape: tuple[int, ...],
        *,
        is_complex: bool,
        rank: int = 2,
    ) -> None:
        self._function, self.inputs, self.is_complex = function, inputs, is_complex
        self._shapes = {name: tuple(value.shape) for name, value in inputs.items()}
        self._first = next(iter(inputs))
        self._batch = self._shapes[self._first][:-rank]
        self._member_shapes = self._shapes | {self._first: self._shapes[self._first][-rank:]}
        self.shape, self._n_values = self._batch + shape, math.prod(shape)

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
            found = self._in_chunks(self._members(given, mapped), None, frozenset())
            value = np.array(found).reshape(mapped + self.shape)
            return self._typed(value), lambda cotangent: self.backward(given, cotangent, wanted)
        taped = self._function(given, wanted).run()
        pullback = functools.partial(_gradients, taped, given, wanted)
        return self._typed(taped.mantissas.reshape(self.shape)), pullback

    def backward(
        self, arrays: Mapping[str, Any], cotangent: Array, wanted: frozenset[str]
    ) -> Gradients:
        """The pullback from scratch. A batch keeps no tables, and so has to run again."""
        given, mapped = self._checked(arrays)
        if not mapped + self._batch:
            return self.forward(given, wanted)[1](cotangent)
        cotangents = cotangent.reshape(math.prod(mapped + self._batch), self._n_values)
        found, gradients = self._in_chunks(self._members(given, mapped), cotangents, wanted), {}
        batch_axes = tuple(range(len(mapped), len(mapped + self._batch)))
        for name in wanted:
            each = np.array([of_member[name] for of_member in found], given[name].dtype)
            each = each.reshape(mapped + self._batch + self._member_shapes[name])
            gradients[name] = each if name == self._first else np.asarray(each.sum(batch_axes))
        return gradients

    def _typed(self, value: Array) -> Array:
        return value.astype(complex) if self.is_complex else value.real.astype(float)

    def _checked(self, arrays: Mapping[str, Any]) -> tuple[dict[str, Array], tuple[int, ...]]:
        """Copies in double precision, and the axes that ``vmap`` has put in front."""
        given = {name: checks.numbers_array(value, name) for name, value in arrays.items()}
        name, array = next(iter(given.items()))
        mapped = array.shape[: array.ndim - len(self._shapes[name])]
        for name in self._shapes.keys() - given.keys():
            given[name] = np.broadcast_to(self.inputs[name], mapped + self._shapes[name])
        return given, mapped

    def _members(self, given: dict[str, Array], mapped: tuple[int, ...]) -> dict[str, Array]:
        """Each array with one axis in front, for all the members of the batch."""
        whole, members = mapped + self._batch, {}
        size = math.prod(whole)
        entries = self._n_values + sum(map(math.prod, self._member_shapes.values()))
        limits.require(f"A batch of {size}", memory=48 * size * entries)
        for name, array in given.items():
            shape = self._member_shapes[name]
            if name != self._first:
                array = array.reshape(mapped + (1,) * len(self._batch) + shape)
            members[name] = np.broadcast_to(array, whole + shape).reshape(size, *shape)
        return members

    def _in_chunks(
        self, members: dict[str, Array], cotangents: Array | None, wanted: frozenset[str]
    ) -> list[Any]:
        """The values of each member or, with `cotangents`, its gradients."""
        if not (size := len(members[self._first])):
            return []
        job = self._function(_member(members, 0), wanted)
        if not (cost := job.cost).fits():
            job.run()  # It is refused, with its own advice.
        limits.require(f"A batch of {size}", operations=size * cost.operations)
        tasks = spans(size, speeds.CHUNK / (cost.seconds + speeds.PATTERN))
        shared = self._function, members, cotangents, wanted
        with one_warning("of the values in this batch"):
            chunks = run_chunks(_chunk, shared, tasks, "Batch", memory=cost.memory)
            return [result for chunk in chunks for result in chunk]


def _member(members: dict[str, Array], place: int) -> dict[str, Array]:
    return {name: np.array(arrays[place]) for name, arrays in members.items()}


def _chunk(
    shared: tuple[Function, dict[str, Array], Array | None, frozenset[str]], span: tuple[int, int]
) -> list[Array | Gradients]:
    function, members, cotangents, wanted = shared

    def result(place: int) -> Array | Gradients:
        given = _member(members, place)
        taped = function(given, wanted).run()
        if cotangents is None:
            return taped.mantissas
        return _gradients(taped, given, wanted, cotangents[place])

    return [result(place) for place in range(*span)]


def _gradients(
    taped: Taped, given: Mapping[str, Array], wanted: frozenset[str], cotangent: Array
) -> Gradients:
    """Each with the shape and the type of its argument."""
    found, gradients = taped.pullback(cotangent.ravel()), {}
    for name in wanted:
        gradient = np.zeros(given[name].shape) + found.get(name, 0)
        gradients[name] = np.asarray(gradient + 0j if is_complex(given[name]) else gradient.real)
    return gradients
