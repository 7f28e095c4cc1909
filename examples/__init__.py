"""Worked applications. Run one as `python examples/frontier.py`; `--help` lists its options."""
