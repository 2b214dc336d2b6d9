"""The obmps command."""
