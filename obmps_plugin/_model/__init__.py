"""One description of the light: sources, transfer matrix, overlaps and detectors."""
