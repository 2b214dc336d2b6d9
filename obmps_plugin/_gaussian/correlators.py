"""Every mean and every pair correlator of a scene at once, in closed form."""

import numpy as np

from .._base import speeds
from .._base.chunks import checkpoint, spans
from .._base.routes import Cost, Route, exact
from .._base.types import Array
from .._model.detector import COUNTING, THRESHOLD
from .._model.field import Field
from .scene import Layer, Scene

_ENTRIES_AT_ONCE = 2**21


def route(scene: Scene, order: int) -> Route[Array] | None:
    kinds, has_one_state = scene.detectors.kinds, len(scene.layers[0].states) == 1
    if kinds == (COUNTING,) and not scene.kets:
        return exact("closed form", _cost(scene, order), lambda: of_counts(scene, order))
    if kinds == (THRESHOLD,) and has_one_state and not scene.hidden:
        return exact("closed form", _cost(scene, order), lambda: of_clicks(scene, order))
    return None


def _cost(scene: Scene, order: int) -> Cost:
    n_modes, operations, memory = scene.n_modes, 0.0, 0.0
    for layer in scene.layers:
        n, n_states = float(layer.field.n_modes), len(layer.states)
        operations += 3 * n_modes * n * (n + n_modes * (order - 1))
        memory = max(memory, 100 * n * (n + n_modes) + 300 * n_modes**order)
        if n_states > 1 and order == 2:
            operations += 4 * n_modes * n**2 * (n + n_modes)
            memory += 100 * n_modes * n**2
    return Cost.of(operations, speeds.LINEAR_ALGEBRA, memory).beside(seconds=30 * speeds.CALL)


def of_counts(scene: Scene, order: int) -> Array:
    """⟨n_k⟩ or ⟨n_k n_l⟩, with the dark counts. No source may be a ket of several terms.

    Photons have the first and second moments of thermal light. Only their fourth ones differ.
    """
    means, covariance = scene.detectors.dark.copy(), np.zeros((scene.n_modes,) * order)
    field, first = scene.fields[0], len(scene.layers[0].sources)
    p, q = field.pairing[:, first:], field.number[:, first:].conj()
    photons, excess = _hidden_moments(scene)
    number = field.number + (p.conj() * photons) @ p.T + (q.conj() * photons) @ q.T
    pairing = field.pairing + (p * photons) @ q.T + (q * photons) @ p.T
    warm = scene.layers[0]._replace(field=field._replace(number=number, pairing=pairing))
    for layer in [warm, *scene.layers[1:]]:
        n = len(layer.sources)
        seen, columns = layer.field.part(np.arange(n)), scene.columns[:, layer.sources]
        gram = layer.states.conj().T @ layer.states
        whole = (seen.number + np.outer(seen.mean.conj(), seen.mean)) * gram
        means += ((columns.conj() @ whole) * columns).sum(axis=1).real
        if order == 2 and len(layer.states) == 1:
            covariance += _of_identical_photons(seen.behind(columns * layer.states))
        elif order == 2:
            covariance += _of_any_photons(seen, columns, gram)
    if order == 1:
        return means.clip(0)
    if len(photons):
        covariance += _fourth_cumulants(warm, scene.columns, p, q, excess)
    return np.asarray(covariance + np.outer(means, means) + np.diag(means)).clip(0)


def _hidden_moments(scene: Scene) -> tuple[Array, Array]:
    """The mean photons of each hidden mode, and what ⟨:n_i n_j:⟩ has above thermal light's."""
    first = len(scene.layers[0].sources)
    photons = np.zeros(scene.fields[0].n_modes - first)
    excess = np.zeros((len(photons),) * 2)
    for ket in scene.counted:
        modes, mean = np.array(ket.modes) - first, ket.chances @ ket.counts
        photons[modes] = mean
        products = (ket.counts.T * ket.chances) @ ket.counts
        excess[np.ix_(modes, modes)] = products - np.outer(mean, mean) - np.diag(mean + mean**2)
    return photons, excess


def _of_identical_photons(field: Field) -> Array:
    """⟨:n_k n_l:⟩ - ⟨n_k⟩⟨n_l⟩ of the detectors' own modes."""
    number, pairing, mean = field.number, field.pairing, field.mean
    covariance = number.real**2 + number.imag**2 + pairing.real**2 + pairing.imag**2
    if mean.any():
        covariance += 2 * (mean[:, None] * (number * mean.conj() + pairing.conj() * mean)).real
    return np.asarray(covariance)


def _of_any_photons(field: Field, columns: Array, gram: Array) -> Array:
    """The same from the sources' side: ½ tr(Σ K_k Σ K_l) + d K_k Σ K_l d, in quadratures."""
    n_modes, excess, shift = len(columns), field.excess, field.quadratures / np.sqrt(2)
    pulled = np.empty((n_modes, *excess.shape))
    pushed = np.empty((n_modes, len(excess)))
    for start, stop in spans(n_modes, _ENTRIES_AT_ONCE / excess.size):
        checkpoint()
        forms = columns[start:stop, :, None].conj() * columns[start:stop, None] * gram
        forms = np.block([[forms.real, -forms.imag], [forms.imag, forms.real]])
        pulled[start:stop], pushed[start:stop] = excess @ forms, forms @ shift
    traces = pulled.reshape(n_modes, -1) @ pulled.transpose(0, 2, 1).reshape(n_modes, -1).T
    return np.asarray(traces / 2 + pushed @ excess @ pushed.T)


def _fourth_cumulants(layer: Layer, columns: Array, p: Array, q: Array, excess: Array) -> Array:
    """An input a adds u·a†a + w·a² + w̄·a†² to a count."""
    rows = layer.rows(columns)
    by_p, by_q = rows @ p, rows @ q
    u, w = (np.abs(by_p) ** 2 + np.abs(by_q) ** 2).sum(axis=1), (by_q.conj() * by_p).sum(axis=1)
    return np.asarray(u @ excess @ u.T + 2 * ((w * excess.diagonal()) @ w.conj().T).real)


def of_clicks(scene: Scene, order: int) -> Array:
    """⟨c_k⟩ or ⟨c_k c_l⟩ of Gaussian light alone, with one internal state in each spectral mode.

    The two are independent but for a factor on their silence, whose logarithm keeps its digits.
    """
    log_silent, log_factor = (
        -scene.detectors.dark,
        np.zeros((scene.n_modes,) * 2 if order == 2 else ()),
    )
    for layer in scene.layers:
        checkpoint()
        field = layer.field.behind(layer.rows(scene.columns)[:, 0])
        number, pairing, mean = field.number.diagonal().real, field.pairing.diagonal(), field.mean
        # det(I + Σ) of one mode. Its Cholesky factor L makes that mode's own block the identity.
        growth = number * (2 + number) - np.abs(pairing) ** 2
        whitened = _whitened(number, pairing, growth, mean[:, None])[..., 0]
        log_silent = log_silent - np.log1p(growth) / 2 - (np.abs(whitened) ** 2).sum(axis=0) / 2
        if order == 2:
            log_factor = log_factor + _log_shared_silence(field, growth, whitened)
    clicks = -np.expm1(log_silent)
    if order == 1:
        return np.asarray(clicks)
    np.fill_diagonal(log_factor, 0)
    # Of bright coherent light, the silence alone underflows.
    both, apart = np.add.outer(log_silent, log_silent) + log_factor, -np.expm1(-np.abs(log_factor))
    shared = np.sign(log_factor) * apart * np.exp(both - np.minimum(log_factor, 0))
    pairs = np.outer(clicks, clicks) + (shared + shared.T) / 2
    np.fill_diagonal(pairs, clicks)
    return np.asarray(pairs.clip(0, 1))


def _whitened(
    number: Array, pairing: Array, growth: Array, upper: Array, lower: Array | None = None
) -> Array:
    """L⁻¹·(upper, lower), where L·L† = [[1 + N, M], [M̄, 1 + N]] has a value for each row."""
    lower = upper.conj() if lower is None else lower
    width, pairing, growth = 1 + number[:, None], pairing[:, None], growth[:, None]
    second = (lower - pairing.conj() / width * upper) * np.sqrt(width / (1 + growth))
    return np.array([upper / np.sqrt(width), second])


def _log_shared_silence(field: Field, growth: Array, whitened: Array) -> Array:
    """With X = L_k⁻¹·Σ_kl·L_l⁻†, the pair has the matrix [[I, X], [X†, I]]."""
    own = field.number.diagonal().real, field.pairing.diagonal(), growth
    first = _whitened(*own, field.number.T, field.pairing.conj())
    second = _whitened(*own, field.pairing, field.number)
    # x[i, j] holds the entry (i, j) of X for all pairs [k, l].
    x = np.array(
        [_whitened(*own, a.conj().T, b.conj().T) for a, b in zip(first, second, strict=True)]
    )
    x = x.conj().swapaxes(2, 3) * (1 - np.eye(field.n_modes))
    trace = (np.abs(x) ** 2).sum(axis=(0, 1))
    shrinking = np.abs(x[0, 0] * x[1, 1] - x[0, 1] * x[1, 0]) ** 2 - trace
    logs = -np.log1p(shrinking) / 2
    if not whitened.any():
        return np.asarray(logs)
    # The exponent of mode k, given the silence of mode l, has the mean `given` and I - X·X†.
    own_mean = np.broadcast_to(whitened[:, :, None], x.shape[1:])
    moved = -np.einsum("ijkl,jl->ikl", x, whitened)
    given, square = own_mean + moved, np.einsum("imkl,jmkl->ijkl", x, x.conj())
    # (I - S)⁻¹ - I = (S - det S·I) / det(I - S), for two rows.
    extra = np.einsum("ikl,ijkl,jkl->kl", given.conj(), square, given).real
    extra -= (shrinking + trace) * (np.abs(given) ** 2).sum(axis=0)
    change = (moved.conj() * (2 * own_mean + moved)).real.sum(axis=0) + extra / (1 + shrinking)
    return np.asarray(logs - change / 2)
