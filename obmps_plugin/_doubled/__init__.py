"""The doubled merge: the general route to the counts, for any sources, overlaps and detectors.

It is the merge with a mask in the bra and one in the ket, and so follows a density matrix along the
outputs. Each detector multiplies the table by a series in its row's form. After its last row, an
emitter *closes*: its photons are added up with the weights of its state and its loss::

    rows ──▶ [ detector ] [ detector ] [ loss ] [ close ] [ detector ] ... ──▶ one number

Only the sources whose light cones cross a row are in the table, which has about 4^w entries for w
of them. `schedule` lists the steps, `tables` takes them, and `weighing`, `tree` and `sampler` make
probabilities, distributions and samples of them.
"""

#: What a plan shows for every route of this package.
NAME = "doubled merge"
