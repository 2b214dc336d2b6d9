"""The pure state: OBMPS and its boundary vectors."""
