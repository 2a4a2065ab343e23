"""The studies of `cover` and `tune` that docs/accuracy.md reports."""
