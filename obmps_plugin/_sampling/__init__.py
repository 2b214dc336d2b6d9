"""Exact samplers for photons that pass through an isometry."""
