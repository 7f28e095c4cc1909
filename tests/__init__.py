"""Tests. Compiling is what takes their time, so they share shapes wherever they can."""
