"""`crosscheck`: our numbers beside those of other simulators, and beside a user's."""
