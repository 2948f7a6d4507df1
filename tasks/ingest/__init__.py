"""Raw readings to screened blocks in SI units."""
