"""Permanents and amplitudes: row order, scaling, cost estimates, the choice of kernel."""
