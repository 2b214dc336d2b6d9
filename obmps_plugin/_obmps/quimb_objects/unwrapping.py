"""A user's quimb MPS as plain arrays."""

import math
from typing import Any, NamedTuple

from ..._base import checks
from ..._base.scaled import Scaled
from ..._base.types import Array


class GivenMPS(NamedTuple):
    """10**`exponent` times the product of [left, count, right] `arrays`, and quimb's `names`."""

    arrays: list[Array]
    exponent: float
    names: dict[str, str]

    @property
    def scale(self) -> Scaled:
        power = self.exponent * math.log2(10)
        return Scaled(2 ** (power - round(power)), round(power))


def unwrapped(psi: Any) -> GivenMPS:
    """Complex copies of the tensors of an open chain. Anything else is refused."""
    import quimb.tensor as qtn

    if not isinstance(psi, qtn.MatrixProductState):
        raise TypeError(f"`psi` must be a quimb MatrixProductState, not {type(psi).__name__}")
    if psi.cyclic:
        raise ValueError(
            "`psi` is a cyclic chain, but must be open. quimb also calls a chain cyclic if its two "
            "end tensors were given with an outer bond of size 1."
        )
    tensors = [_site_tensor(psi, site) for site in range(psi.L)]
    if sum(len(psi.tag_map[psi.site_tag(site)]) for site in range(psi.L)) != psi.num_tensors:
        raise ValueError(_NO_CHAIN.format("some tensors belong to several sites, or to none"))
    arrays, left = [], list[str]()
    for site, tensor in enumerate(tensors):
        after = tensors[site + 1].inds if site + 1 < len(tensors) else ()
        right = [index for index in tensor.inds if index in after]
        order = [*left, psi.site_ind(site), *right]
        if sorted(order) != sorted(tensor.inds):
            raise ValueError(_NO_CHAIN.format(f"site {site} has the indices {tensor.inds}"))
        array = checks.numbers_array(tensor.transpose(*order).data, "psi").astype(
            complex, copy=False
        )
        n_left = math.prod(array.shape[: len(left)])
        arrays.append(array.reshape(n_left, array.shape[len(left)], -1))
        left = right
    if not math.isfinite(exponent := float(psi.exponent)):
        raise ValueError(f"`psi` must be finite, but has the exponent {exponent}")
    names = {"site_ind_id": psi.site_ind_id, "site_tag_id": psi.site_tag_id}
    return GivenMPS(arrays, exponent, names)


_NO_CHAIN = (
    "`psi` must be an open chain with one physical index on each site, but {}. "
    'Apply a gate on two sites with `gate_split`, or with `contract="swap+split"`.'
)


def _site_tensor(psi: Any, site: int) -> Any:
    """One tensor for a site, with any one-site gates that quimb has left uncontracted."""
    import quimb.tensor as qtn

    if psi.site_tag(site) not in psi.tag_map:
        raise ValueError(_NO_CHAIN.format(f"site {site} has no tensor"))
    tensors = psi.select_tensors(psi.site_tag(site))
    return tensors[0] if len(tensors) == 1 else qtn.tensor_contract(*tensors)
