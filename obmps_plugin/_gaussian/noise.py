"""The noise of mixed Gaussian light, as steps that can be drawn without any hafnian."""

import math

import numpy as np

from .._base.accuracy import EPSILON, ORTHOGONAL
from .._base.types import Array
from .._model.field import Field
from .._model.symplectic import williamson

# A normal mode with fewer thermal photons than this has only rounding.
_NO_NOISE = 1e-13
# An amplifier is worth taking out if it adds this share of the photons.
_WORTH = 0.05


def before_an_amplifier(field: Field, rows: Array) -> tuple[Field, Array, float]:
    """The light behind `rows`, as a fainter field behind other rows and then a gain in each.

    Lossy squeezed light is weaker squeezing, amplified. An ideal amplifier adds photons to a count
    at random, so only the others need hafnians. It takes noise in every mode that is seen.
    """
    if not 0 < len(rows) <= field.n_modes:
        return field, rows, 1.0
    overlaps, unmixed = rows.conj().T @ rows, np.eye(len(rows), dtype=complex)
    lengths = np.sqrt(overlaps.diagonal().real)
    n_overlaps = np.count_nonzero(np.abs(overlaps) > ORTHOGONAL * np.outer(lengths, lengths))
    if n_overlaps == len(rows) == field.n_modes and lengths.all():  # Sources stay apart.
        lossy, later = field.behind(unmixed * lengths), rows / lengths
    elif rows.all():
        lossy, later = field.behind(rows), unmixed
    else:
        return field, rows, 1.0
    number, pairing = lossy.number, lossy.pairing
    room = number - pairing.conj() @ np.linalg.solve(unmixed + number.T, pairing)
    added = float(np.linalg.eigvalsh(room)[0])
    if not (pairing.any() and added * len(rows) > _WORTH * lossy.photons.sum()):
        return field, rows, 1.0
    gain = 1 + added
    fainter = Field((number - added * unmixed) / gain, pairing / gain, lossy.mean / math.sqrt(gain))
    return fainter, later, gain


def _is_pure(field: Field) -> bool:
    """N·(N + 1) = M̄·M. Unlike the normal modes, that shows however strong the squeezing is."""
    photons = np.trace(field.number + field.number @ field.number).real
    return bool(photons - np.vdot(field.pairing, field.pairing).real <= 16 * EPSILON * photons)


def pure_and_displaced(field: Field) -> tuple[Field, Array]:
    """A pure field without a mean, and rows whose sum with normal weights is its displacement."""
    n = field.n_modes
    if field.is_pure:
        return field._replace(mean=0 * field.mean), np.zeros((0, 2 * n))
    parts, noise = [], [np.zeros((0, 2 * n))]
    for modes in field.independent():
        part = field.part(modes)
        if _is_pure(part):
            parts.append((modes.tolist(), part._replace(mean=0 * part.mean, is_pure=True)))
            continue
        if part.pairing.any():
            variances, symplectic = williamson(2 * part.excess + np.eye(2 * len(modes)))
            widths = np.tile(np.where(variances > 1 + _NO_NOISE, variances - 1, 0) / 4, 2)
            if widths.any():
                part = Field.of_covariance(symplectic @ symplectic.T, np.zeros(2 * len(modes)))
            parts.append((modes.tolist(), part._replace(mean=0 * part.mean, is_pure=True)))
        else:
            widths, symplectic = np.linalg.eigh(part.excess / 2)
        rows = np.zeros((2 * len(modes), 2 * n))
        rows[:, np.append(modes, modes + n)] = (symplectic * np.sqrt(widths.clip(0))).T
        noise.append(rows[widths > 0])
    return Field.joined(n, parts), np.concatenate(noise)
