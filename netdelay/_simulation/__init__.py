"""Time simulation on plain arrays."""
