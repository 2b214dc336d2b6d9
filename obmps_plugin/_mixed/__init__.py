"""Light that is mixed, by loss or because only some of its modes are looked at."""
