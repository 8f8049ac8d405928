"""A user's text in a plot."""


def escaped(text: str) -> str:
    """Return the text so that matplotlib shows it as it is, and reads no formula in it."""
    return text.replace("$", r"\$")
