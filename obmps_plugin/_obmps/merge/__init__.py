"""Merging lines, equations (11) and (15) to (17), which gives an amplitude without any tensor.

These modules lay the tables out, and share the work. The arithmetic is in `_kernels`, where
`small_merge` is the merge at its plainest.

- `dense` merges all the masks of a dense matrix, level by level.
- `light_cone` keeps only the open sources in a mask, and takes bunched photons.
- `all_amplitudes` creates one photon after another, which gives every pattern at once.
"""
