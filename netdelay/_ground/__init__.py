"""The ground layer: realizations, regions, results and errors."""
