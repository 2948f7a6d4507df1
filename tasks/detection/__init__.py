"""Changes in the balances, and their causes."""
