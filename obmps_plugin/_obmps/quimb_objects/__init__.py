"""To and from quimb. Only these modules of the folder import it."""
