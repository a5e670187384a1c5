"""What every method runs in: its interface, the ledger of a batch, and the results."""
