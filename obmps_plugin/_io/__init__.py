"""Readers for matrices and samples."""
