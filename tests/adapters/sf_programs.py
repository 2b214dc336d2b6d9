"""Short ways to write and run a Strawberry Fields program."""

from obmps_plugin.adapters.strawberryfields import sf

ops, CircuitError = sf.ops, sf.program_utils.CircuitError


def program(n_modes, *commands):
    """Each command is an operation and its modes. A function of the register makes one late."""
    prog = sf.Program(n_modes)
    with prog.context as q:
        for op, *modes in commands:
            (op(q) if callable(op) else op) | [q[mode] for mode in modes]
    return prog


def fock(*photons):
    return [(ops.Fock(n), mode) for mode, n in enumerate(photons)]


def run(prog, cutoff_dim=None, **options):
    return sf.Engine("obmps", backend_options={"cutoff_dim": cutoff_dim, "seed": 1}).run(
        prog, **options
    )


def theirs(prog, cutoff_dim):
    return sf.Engine("fock", backend_options={"cutoff_dim": cutoff_dim}).run(prog).state
