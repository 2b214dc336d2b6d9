"""The change to the Fock basis (Section III), with nothing cut before the MPS is whole.

==============  ====================================================================================
File            What it does
==============  ====================================================================================
`sweeps`        Two sweeps turn any chain of lines into an MPS with the smallest bonds
`conversion`    The table of engines: which chain a state is swept from. Mostly that of `lines`
`by_table`      A chain that lists all amplitudes, for bunched photons, whose lines cancel
`tables`        That list, from the merge of each term of the input
`rotations`     The same for an input of many terms
`boxed`         Its part below a low Fock cutoff
`balancing`     The same state with other scales, so that its amplitudes fit a float
`by_memory`     A chain whose bonds are the memory modes of loops
`memory_lines`  The lines of that chain
==============  ====================================================================================
"""
