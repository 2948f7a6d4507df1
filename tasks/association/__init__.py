"""Which observations are the same leak, where to search for it, its id, and its verdict."""
