"""Tables in plain words, for the terminal, the alerts and the report."""
