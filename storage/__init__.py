"""All input and output: archives, site files and the result store."""
