"""The analyses that the models offer, on top of whichever engine is chosen."""
