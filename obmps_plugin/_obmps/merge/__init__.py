"""Merging lines, equations (11) and (15) to (17), which gives an amplitude without any tensor.

These modules lay the tables out, and share the work. The arithmetic is in `_kernels`, where
`small_merge` is the merge at its plainest.
"""
