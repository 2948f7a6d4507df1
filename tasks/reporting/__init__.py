"""The morning report: what each page says, and its figures."""
