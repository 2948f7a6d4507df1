"""Make users' names fit for the XML files of the report."""


def xml_text(text: str) -> str:
    """Return the text without the control characters that an SVG or KML file cannot hold."""
    return "".join(character if character.isprintable() else " " for character in text)
