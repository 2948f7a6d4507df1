"""The site file, frame schemas and units."""
