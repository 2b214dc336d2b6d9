"""A `Call` as an operation of JAX. Its complex gradients are the conjugates of ours."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.options import current, using
from ._calls import SECOND_DERIVATIVE, Call


def answer(call: Call, has_doubles: bool) -> Any:
    traced, settings = call.take_traced(), current()
    names = list(traced)
    with jax.numpy_dtype_promotion("standard"):
        least = jax.dtypes.canonicalize_dtype(np.float64) if has_doubles else float
        dtype = jnp.result_type(least, *traced.values())
        dtype = jnp.result_type(dtype, complex) if call.is_complex else jnp.finfo(dtype).dtype
    is_narrowed = has_doubles and not _is_wide(dtype)

    def on_host(*arrays: Any) -> Any:
        with using(settings):
            value = call.forward(dict(zip(names, arrays, strict=True)), frozenset())[0]
        # JAX's code flushes whatever is below `tiny` to 0.
        if is_narrowed and 0 < np.abs(value).max(initial=0) < jnp.finfo(dtype).tiny:
            raise FloatingPointError(
                f"The result is at most {np.abs(value).max():.3g}, which is 0 in JAX's single "
                "precision. Set `jax_enable_x64`, or use `log_probabilities`."
            )
        return value.astype(dtype)

    evaluate = _callback(on_host, jax.ShapeDtypeStruct(call.shape, dtype))

    def forward(*primals: Any) -> tuple[Any, Any]:
        arrays = [primal.value for primal in primals]
        # The keys of a dict stay known while the values are traced.
        wanted = {k: None for k, primal in zip(names, primals, strict=True) if primal.perturbed}
        return evaluate(*arrays), (arrays, wanted)

    def backward(saved: Any, cotangent: Any) -> tuple[Any, ...]:
        if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
            return (None,) * len(names)
        arrays, wanted = saved
        kinds = {
            name: jax.ShapeDtypeStruct(jnp.shape(array), jnp.result_type(array))
            for name, array in zip(names, arrays, strict=True)
            if name in wanted
        }

        def back_on_host(weights: Any, *values: Any) -> dict[str, Any]:
            given = dict(zip(names, values, strict=True))
            weights = np.conj(weights).astype(complex if call.is_complex else float)
            with using(settings):
                found = call.backward(given, weights, frozenset(wanted))
            return {name: np.asarray(found[name].conj(), kinds[name].dtype) for name in kinds}

        return tuple(map(_callback(back_on_host, kinds)(cotangent, *arrays).get, names))

    function = jax.custom_vjp(lambda *arrays: evaluate(*arrays))
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function(*traced.values())


def _callback(on_host: Callable[..., Any], result: Any) -> Callable[..., Any]:
    """Arrays whose values are known skip the callback, so that errors and Ctrl-C arrive as such."""

    @jax.custom_jvp
    def called(*arrays: Any) -> Any:
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            return _traced_callback(on_host, result, list(map(jnp.asarray, arrays)))
        return jax.tree.map(jnp.asarray, on_host(*map(np.asarray, arrays)))

    @called.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(SECOND_DERIVATIVE)

    return called


def _traced_callback(on_host: Callable[..., Any], result: Any, arrays: list[Any]) -> Any:
    """It may run on a thread of JAX's, where ``with jax.enable_x64(True)`` does not hold.

    JAX would there round doubles to single precision, so they travel as 32-bit words both ways.
    """
    dtypes = [array.dtype for array in arrays]

    def on_words(*words: Any) -> Any:
        found = on_host(*map(_from_words, map(np.array, words), dtypes))
        return jax.tree.map(_to_words, found)

    shapes = jax.tree.map(lambda kind: jax.eval_shape(_to_words, kind), result)
    words = jax.pure_callback(
        on_words, shapes, *map(_to_words, arrays), vmap_method="broadcast_all"
    )
    return jax.tree.map(lambda leaf, kind: _from_words(leaf, kind.dtype), words, result)


def _is_wide(dtype: Any) -> bool:
    return bool(dtype.itemsize >= 8 and dtype != np.complex64)


def _to_words(array: Any) -> Any:
    """A last axis holds the words of each number."""
    return array[..., None].view(np.uint32) if _is_wide(array.dtype) else array


def _from_words(words: Any, dtype: Any) -> Any:
    return words.view(dtype)[..., 0] if _is_wide(dtype) else words
