"""Checks of results against other simulators, and of samples against a model."""
