"""The `madmm` command."""
