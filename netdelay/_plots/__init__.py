"""Drawing of result objects."""
