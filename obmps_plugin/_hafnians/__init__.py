"""Hafnians, with loops and repeats: their scaling, their independent parts, and their engines."""
