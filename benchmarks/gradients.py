"""Gradients against piquasso and MerLin, and the time of a fit.

The peers are not in the `dev` extra. A row whose peer is absent says so.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import expm

import obmps_plugin as ob
from obmps_plugin import diff

from .harness import (
    Row,
    absent,
    agree,
    best,
    brickwork,
    first_modes,
    haar,
    race,
    seconds,
    submatrix,
    within,
)


def _permanent() -> Iterator[Row]:
    matrix, job = submatrix(20), "A permanent with its gradient, n = 20"

    def ours() -> Any:
        return diff.vjp(diff.permanent, matrix)[1](1)["matrix"]

    both, alone = best(ours, lambda: ob.permanent(matrix))
    against, result = f"our value alone, {seconds(alone)}", f"{both / alone:.2f}× as long"
    yield Row(job, seconds(both), against, result, "at most 4×", both <= 4 * alone)
    if row := absent(job, "piquasso", "jax"):
        yield row
        return
    import jax

    jax.config.update("jax_enable_x64", True)
    from piquasso.jax_extensions import perm

    ones, found = jax.numpy.ones(20, jax.numpy.uint64), []
    gradient = jax.jit(jax.grad(lambda own: perm(own, ones, ones).real)).lower(matrix).compile()
    yield race(job, ours, "piquasso", lambda: found.append(np.asarray(gradient(matrix))), 300)
    agree(ours().conj(), found[0])


def _core() -> Row:
    job = "Distribution, forward and backward, n = 8, M = 16"
    if row := absent(job, "merlin", "torch"):
        return row
    import merlin
    import torch
    from merlin.pcvl_pytorch.slos_torchscript import build_slos_distribution_computegraph

    photons, space = first_modes(8, 16), merlin.ComputationSpace.FOCK
    graph = build_slos_distribution_computegraph(
        16, 8, computation_space=space, dtype=torch.float64
    )

    def backward(probabilities: Any) -> Any:
        matrix = torch.tensor(haar(16), requires_grad=True)
        (probabilities(matrix) ** 2).sum().backward()
        return matrix.grad.numpy()

    def ours() -> Any:
        return backward(lambda matrix: diff.probabilities(matrix, photons, min_photons=8))

    def theirs() -> Any:
        return backward(lambda matrix: graph.compute_probs(matrix, photons)[1])

    # MerLin may renormalise, so only the steps that keep the matrix unitary are compared.
    turns = [own() @ haar(16).conj().T for own in (ours, theirs)]
    agree(*(own - own.conj().T for own in turns))
    return race(job, ours, "MerLin's core", theirs, 5)


def _layer(job: str, n: int, target: float, **noise: float) -> Row:
    if row := absent(job, "merlin", "torch"):
        return row
    import merlin
    import perceval as pcvl
    import torch

    def cell(k: int) -> Any:
        return pcvl.BS.Ry(theta=pcvl.P(f"angle{k}a"), phi_tl=pcvl.P(f"angle{k}b"))

    photons, given = first_modes(n, 2 * n), dict(noise)
    model = (
        {"noise": pcvl.NoiseModel(transmittance=given.pop("transmission"), **given)}
        if noise
        else {}
    )
    layer = merlin.QuantumLayer(
        input_size=0,
        circuit=pcvl.GenericInterferometer(2 * n, cell),
        input_state=photons,
        trainable_parameters=["angle"],
        measurement_strategy=merlin.MeasurementStrategy.probs(merlin.ComputationSpace.FOCK),
        dtype=torch.float64,
        **model,
    )
    mesh, lowest = ob.Circuit.mesh(photons, seed=0), 0 if noise else n
    params = torch.tensor(mesh.params, requires_grad=True)

    def ours(matrix: Any = None) -> Any:
        matrix = diff.matrix(mesh, params) if matrix is None else matrix
        return diff.probabilities(matrix, photons, min_photons=lowest, **noise)

    process = layer.computation_process
    theirs = layer().detach().ravel().sort().values
    agree(
        ours(process.converter.to_tensor(*layer.parameters())).detach().sort().values, theirs, 1e-5
    )
    return race(
        job,
        lambda: (ours() ** 2).sum().backward(),
        "MerLin's layer",
        lambda: (layer() ** 2).sum().backward(),
        target,
    )


def _fits() -> Iterator[Row]:
    rng, matrix, photons = np.random.default_rng(0), haar(12), first_modes(4, 12)
    truth = {"efficiency": rng.uniform(0.6, 0.9, 12), "indistinguishability": 0.92}
    samples = ob.Experiment(matrix, photons, **truth).sample(200_000, seed=1)
    step = rng.normal(size=(12, 12, 2)) @ [1, 1j]
    for job, start, more, limit in [
        ("Fit of the efficiencies and x: 4 photons, 12 modes, 200,000 events", matrix, [], 5),
        (
            "Fit of the matrix too, from 0.01 away",
            expm(0.005 * (step - step.conj().T)) @ matrix,
            ["matrix"],
            60,
        ),
    ]:

        def fit(start: Any = start, more: list[str] = more) -> None:
            result = ob.fit(samples, ob.Experiment(start, photons, efficiency=0.8), [*truth, *more])
            error = abs(result.experiment.indistinguishability - 0.92)
            assert result.converged
            assert error < 4 * result.stderr["indistinguishability"]

        yield within(job, fit, limit)


def _chain(n: int, fixed_zeros: bool) -> Row:
    matrix, photons = brickwork(2 * n, 6), [1, 0] * n
    noise = {"indistinguishability": 0.9, "transmission": 0.8, "detectors": "threshold"}
    shot = ob.Experiment(matrix, photons, **noise).sample(1, seed=1)

    def ours() -> None:
        diff.vjp(diff.log_probabilities, matrix, photons, shot, fixed_zeros=fixed_zeros, **noise)[
            1
        ](1)

    job = f"Gradient of one noisy pattern, {n} photons at depth 6"
    return Row(job + ", `fixed_zeros`" * fixed_zeros, seconds(best(ours)[0]))


def gradients() -> Iterator[Row]:
    """Gradients and fits"""
    yield from _fits()
    yield from (_chain(50, True), _chain(200, True), _chain(50, False))
    yield _layer("Distribution and gradient from a mesh's angles, n = 6, M = 12", 6, 15)
    noise = {"indistinguishability": 0.92, "transmission": 0.7}
    yield _layer("The same with x = 0.92 and transmission 0.7, n = 4, M = 8", 4, 25, **noise)
    yield _core()
    yield from _permanent()
