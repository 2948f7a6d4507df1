"""Readings that are not what they seem: dead, drawn, late, or only a bound."""
