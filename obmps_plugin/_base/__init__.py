"""Argument checks, errors, options, the Fock basis, and running chunks of work."""
