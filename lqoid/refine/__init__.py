"""Stability, and the refinements that go beyond Algorithm 1. Private."""
