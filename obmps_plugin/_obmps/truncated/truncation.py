"""What a user lets a state lose."""

from typing import NamedTuple


class Truncation(NamedTuple):
    """The Fock dimension of a state, its largest bond, and the weight that a cut may drop."""

    cutoff_dim: int | None = None
    max_bond: int | None = None
    cutoff: float = 0.0

    @property
    def cuts_bonds(self) -> bool:
        return self.max_bond is not None or self.cutoff > 0


EXACT = Truncation()
