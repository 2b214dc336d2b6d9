"""Bridges to thewalrus, Strawberry Fields and Perceval. The only importers of those."""
