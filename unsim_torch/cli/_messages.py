"""Lines for the terminal."""

import argparse
import re
import sys

from tqdm import tqdm

from unsim_torch.plot._axes import printable

# Quoted text is matched first and kept, since it may be a name from the user's files.
_MENTION = re.compile(
    r"""(?<![\w=])'[^']*'"""
    r"""|(?<![\w/.-])(?P<name>[a-z]+(?:_[a-z]+)*)"""
    r"""(?:=(?P<value>'[^']*'|"[^"]*"|[\w+-]+(?:\.\d+)?)|(?![\w/]|\.\w))"""
)


def say(text: str) -> None:
    """Print a line to standard error, above any progress bar."""
    tqdm.write(printable(text), file=sys.stderr)


def as_options(message: str, parser: argparse.ArgumentParser) -> str:
    """Reword a library message for a command: `length_unit='ft'` becomes `--length-unit ft`."""
    options = {option for action in parser._actions for option in action.option_strings}

    def reword(match: re.Match[str]) -> str:
        name, value = match["name"], match["value"]
        if name is None:
            return match[0]
        option = "--" + name.replace("_", "-")
        if value == "False" and f"--no{option[1:]}" in options:
            return f"--no{option[1:]}"
        if option not in options:
            return match[0]
        if value is None:
            asked = message[: match.start()].endswith(("Pass ", "pass "))
            return option if asked or "_" in name else match[0]
        return option if value == "True" else option + " " + value.strip("'\"")

    return _MENTION.sub(reword, message)
