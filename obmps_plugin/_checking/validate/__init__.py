"""`validate`: whether samples come from a model."""
