"""The one loop, its batches, and its derivative."""
