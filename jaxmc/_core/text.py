"""Users' text, made safe to print."""


def printable(text: str) -> str:
    """Control characters become their escapes, so that they cannot act on a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
