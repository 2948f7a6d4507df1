"""Detect changes in the mass balance and in the heads, and decide what caused each change."""
