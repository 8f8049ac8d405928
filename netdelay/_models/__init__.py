"""The model classes, and the functions named as in python-control."""
