"""Circuits whose cuts have a low rank, such as fibre loops, run on a few memory modes.

Behind output k, the columns of the sources met so far may span only r dimensions, however many
sources they are: 1 for one loop, and 13 for loops of lengths 1, 3 and 9. An orthonormal basis of
that span is the *memory modes*. With m photons in them, their state has C(m + r - 1, m) entries::

    sources ──▶ ┌─────────┐ ──▶ outputs, one after another
            ┌─▶ └─────────┘ ──┐
            └──── memory ─────┘

A `Program` lists the steps of such a sweep. It comes from a circuit's gates (`wiring`), or is found
in a plain matrix (`finding`).
"""

#: What a plan shows for every route that runs a `Program`.
NAME = "memory modes"
