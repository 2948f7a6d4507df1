"""What the flows run on: the server, locks, a cluster, alerts and the report's files."""
