"""Assertions for your own test suite."""

from typing import Any as _Any

from ._checking.crosscheck.public import crosscheck as _crosscheck

__all__ = ["assert_agrees"]


def assert_agrees(values: _Any, state_or_experiment: _Any, *, atol: float = 1e-10) -> None:
    """Raise AssertionError unless your numbers agree with a state or an experiment.

    This is `crosscheck` with `values`, so thewalrus and Strawberry Fields confirm our side where
    they can. The message is its table, with the likely cause.

    Parameters
    ----------
    values : mapping or quimb.tensor.MatrixProductState
        Amplitudes or probabilities by pattern. An empty mapping fails.
    state_or_experiment : OBMPS or Experiment
    atol : float
        The difference allowed. It shrinks with tiny values, as in `crosscheck`.

    Examples
    --------
    >>> import obmps_plugin as ob
    >>> state = ob.OBMPS([[0.6, -0.8], [0.8, 0.6]], [1, 1])
    >>> ob.testing.assert_agrees({(1, 1): -0.28}, state)
    >>> ob.testing.assert_agrees({(1, 1): 0.3}, state)
    Traceback (most recent call last):
    AssertionError: MISMATCH...
    """
    __tracebackhide__ = True  # pytest then points at the caller's line
    if values is None:
        raise TypeError("`values` must map patterns to numbers, or be a quimb MPS, not None")
    report = _crosscheck(state_or_experiment, values=values, atol=atol)
    if not report.ok:
        raise AssertionError(str(report))
