"""Draft a site file, and check one against its readings."""
