"""`Field`: the first two moments of some modes, which are all that Wick's theorem needs.

A normally ordered product of Gaussian light has the mean of a product of ordinary Gaussian numbers,
α for each a and β for each a†. Photons join in through *hidden* modes. An input ψ(a†)|0⟩ gets a
hidden mode h, with ⟨α_h α⟩ = ⟨β_h α_h⟩ = 1, and a factor ψ(α_h)·ψ̄(β_h) in every mean. That is a
herald on the idler of a pair source, in the limit of a weak pump.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import matrices
from .._base.types import Array

# Of more modes, independent sources are taken one at a time.
_FEW_MODES = 128


class Field(NamedTuple):
    """Moments about the mean.

    Attributes
    ----------
    number, pairing, mean : array
        N[i, j] = ⟨a†_i a_j⟩, M[i, j] = ⟨a_i a_j⟩ and ⟨a_i⟩.
    is_pure : bool
        Whether the state is known to be pure.
    log_weight : float
        The logarithm of a factor on all means, which a `tilted` field has.
    """

    number: Array
    pairing: Array
    mean: Array
    is_pure: bool = False
    log_weight: float = 0.0

    @classmethod
    def vacuum(cls, n_modes: int) -> "Field":
        square = np.zeros((n_modes, n_modes), complex)
        return cls(square, square.copy(), np.zeros(n_modes, complex), True)

    @classmethod
    def of_covariance(cls, covariance: Array, means: Array, is_pure: bool = False) -> "Field":
        """At ħ = 2, in the order x…x p…p."""
        excess = (covariance - np.eye(len(covariance))) / 4
        (xx, xp), (px, pp) = (np.hsplit(half, 2) for half in np.vsplit(excess, 2))
        x, p = np.split(means / 2, 2)
        return cls(xx + pp + 1j * (xp - px), xx - pp + 1j * (xp + px), x + 1j * p, is_pure)

    @classmethod
    def joined(cls, n_modes: int, parts: Sequence[tuple[Sequence[int], "Field"]]) -> "Field":
        """Independent fields, each on its own modes. Any others are in vacuum."""
        whole = cls.vacuum(n_modes)
        if parts:
            rows = [i for modes, _ in parts for i in modes for _ in modes]
            columns = [j for modes, _ in parts for _ in modes for j in modes]
            fields = [field for _, field in parts]
            whole.number[rows, columns] = np.concatenate([f.number for f in fields], axis=None)
            whole.pairing[rows, columns] = np.concatenate([f.pairing for f in fields], axis=None)
            places = [i for modes, _ in parts for i in modes]
            whole.mean[places] = np.concatenate([f.mean for f in fields])
        return whole._replace(is_pure=all(field.is_pure for _, field in parts))

    @property
    def n_modes(self) -> int:
        return len(self.mean)

    @property
    def photons(self) -> Array:
        """The mean count of each mode."""
        return np.asarray(self.number.diagonal().real + np.abs(self.mean) ** 2)

    @property
    def excess(self) -> Array:
        """(V - I)/2 of the covariance V. Without the vacuum's share, faint light keeps digits."""
        plus, minus = self.number + self.pairing, self.number - self.pairing
        return np.block([[plus.real, plus.imag], [-minus.imag, minus.real]])

    @property
    def quadratures(self) -> Array:
        """The means of x…x p…p."""
        return 2 * np.concatenate([self.mean.real, self.mean.imag])

    @property
    def contractions(self) -> Array:
        """⟨v vᵀ⟩ about the mean, for the numbers v = (α…α, β…β)."""
        n = self.n_modes
        pairs = np.empty((2 * n, 2 * n), complex)
        pairs[:n, :n], pairs[:n, n:], pairs[n:, :n] = self.pairing, self.number.T, self.number
        pairs[n:, n:] = self.pairing.conj()
        return pairs

    @property
    def singles(self) -> Array:
        """⟨v⟩."""
        return np.concatenate([self.mean, self.mean.conj()])

    def independent(self) -> list[Array]:
        """The groups of modes that no moment links, each in ascending order."""
        return list(map(np.sort, matrices.connected((self.number != 0) | (self.pairing != 0))))

    def part(self, modes: Array) -> "Field":
        """Some of the modes, in that order."""
        is_whole = len(modes) == self.n_modes
        number, pairing = self.number[modes][:, modes], self.pairing[modes][:, modes]
        return Field(number, pairing, self.mean[modes], self.is_pure and is_whole, self.log_weight)

    def behind(self, rows: Array) -> "Field":
        """That of the modes ``rows @ a``."""
        number, pairing = rows.conj() @ self.number @ rows.T, rows @ self.pairing @ rows.T
        return Field(number, pairing, rows @ self.mean, False, self.log_weight)

    def tilted(self, form: Array) -> "Field":
        """With the factor exp(-β·form·α) in every mean.

        If `form` is A†A, that is the event that the detectors behind A see no photon.
        """
        n = self.n_modes
        top = np.hstack([self.number.T @ form, self.pairing @ form.T])
        system = np.vstack([top, np.roll(top, n, axis=1).conj()])
        system.flat[:: 2 * n + 1] += 1
        known = np.column_stack([self.contractions, self.singles])
        solved = np.linalg.solve(system, known)[:n]
        pairing, number, mean = solved[:, :n], solved[:, n:-1].T, solved[:, -1]
        log_chance = -np.linalg.slogdet(system)[1] / 2 - (self.mean.conj() @ form @ mean).real
        number, pairing = (number + number.conj().T) / 2, (pairing + pairing.T) / 2
        return Field(number, pairing, mean, False, self.log_weight + float(log_chance))

    def emptied(self, n_seen: int) -> "Field":
        """`tilted` by the vacuum of the first modes. Its means are then the Fock matrix elements.

        In a pure state, no contraction then links the ket's α with the bra's β.
        """
        if self.n_modes > _FEW_MODES and len(groups := self.independent()) > 1:
            parts = [(own, self.part(own).emptied(int((own < n_seen).sum()))) for own in groups]
            log_chance = sum(part.log_weight - self.log_weight for _, part in parts)
            empty = Field.joined(self.n_modes, [(own.tolist(), part) for own, part in parts])
            empty = empty._replace(is_pure=False, log_weight=self.log_weight + log_chance)
        else:
            empty = self.tilted(np.diag((np.arange(self.n_modes) < n_seen) + 0j))
        return empty._replace(number=0 * empty.number, is_pure=True) if self.is_pure else empty


def photon_field(n_modes: int) -> Field:
    """Input modes, and then a hidden mode for each."""
    field, modes = Field.vacuum(2 * n_modes), np.arange(n_modes)
    hidden = modes + n_modes
    field.number[hidden, hidden] = field.pairing[modes, hidden] = field.pairing[hidden, modes] = 1
    return field
