"""A `Call` as an operation of JAX. Its complex gradients are the conjugates of ours."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.options import current, using
from ._calls import SECOND_DERIVATIVE, Call


def answer(call: Call) -> Any:
    traced, settings = call.take_traced(), current()
    names, dtype = list(traced), jnp.result_type(float, *traced.values())
    dtype = jnp.result_type(dtype, complex) if call.is_complex else jnp.finfo(dtype).dtype

    def on_host(*arrays: Any) -> Any:
        with using(settings):
            return call.forward(dict(zip(names, arrays, strict=True)), frozenset())[0].astype(dtype)

    evaluate = _callback(on_host, jax.ShapeDtypeStruct(call.shape, dtype))

    def forward(*primals: Any) -> tuple[Any, Any]:
        arrays = [primal.value for primal in primals]
        # The keys of a dict stay known while the values are traced.
        wanted = {name: None for name, own in zip(names, primals, strict=True) if own.perturbed}
        return evaluate(*arrays), (arrays, wanted)

    def backward(saved: Any, cotangent: Any) -> tuple[Any, ...]:
        arrays, wanted = dict(zip(names, saved[0], strict=True)), list(saved[1])
        if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
            return (None,) * len(names)
        kinds = [
            jax.ShapeDtypeStruct(jnp.shape(arrays[k]), jnp.result_type(arrays[k])) for k in wanted
        ]

        def back_on_host(weights: Any, *own: Any) -> list[Any]:
            weights = np.conj(weights).astype(complex if call.is_complex else float)
            with using(settings):
                found = call.backward(
                    dict(zip(names, own, strict=True)), weights, frozenset(wanted)
                )
            return [
                np.asarray(found[k].conj(), own.dtype) for k, own in zip(wanted, kinds, strict=True)
            ]

        found = _callback(back_on_host, kinds)(cotangent, *arrays.values())
        return tuple(map(dict(zip(wanted, found, strict=True)).get, names))

    function = jax.custom_vjp(lambda *arrays: evaluate(*arrays))
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function(*traced.values())


def _callback(on_host: Callable[..., Any], result: Any) -> Callable[..., Any]:
    """Arrays whose values are known skip the callback, so that errors and Ctrl-C arrive as such."""

    @jax.custom_jvp
    def called(*arrays: Any) -> Any:
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            return jax.pure_callback(_on_numpy, result, *arrays, vmap_method="broadcast_all")
        return jax.tree.map(jnp.asarray, _on_numpy(*arrays))

    def _on_numpy(*arrays: Any) -> Any:
        return on_host(*map(np.asarray, arrays))

    @called.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(SECOND_DERIVATIVE)

    return called
