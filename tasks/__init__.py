"""Pure functions, a subpackage a stage."""
