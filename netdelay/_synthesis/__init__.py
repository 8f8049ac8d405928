"""Controller synthesis."""
