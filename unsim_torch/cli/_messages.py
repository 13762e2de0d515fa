"""Lines for the terminal."""

import argparse
import re
import sys

from tqdm import tqdm

from unsim_torch._core.errors import some, warn
from unsim_torch.plot._axes import printable
from unsim_torch.result import Result

_UNFINISHED = 0.01  # Totals mislead if more than this share of the trips is unfinished.

# Quoted text is matched first and kept, since it may be a name from the user's files.
_MENTION = re.compile(
    r"""(?<![\w=])'[^']*'"""
    r"""|(?<![\w/.-])(?P<name>[a-z]+(?:_[a-z]+)*)"""
    r"""(?:=(?P<value>'[^']*'|"[^"]*"|[\w+-]+(?:\.\d+)?)|(?![\w/]|\.\w))"""
)


def say(text: str) -> None:
    """Print a line to standard error, above any progress bar."""
    tqdm.write(printable(text), file=sys.stderr)


def warn_of_unfinished(result: Result, case: str = "") -> None:
    """Warn of gridlock or unfinished trips. `case` names the run, as in " with tolls"."""
    if gridlock := result.gridlock():
        warn(
            f"Gridlock{case} from {gridlock.time:,.0f} s, on links {some(gridlock.links)}. Try "
            "--spillback 0.5, with --routing smooth. Or check capacities and demand."
        )
    unfinished = float(result.unfinished())
    if unfinished > _UNFINISHED * (trips := unfinished + float(result.completed_trips())) > 0:
        warn(
            f"{unfinished / trips:.1%} of the trips have not finished when the run{case} ends, so "
            "the totals fall short. Simulate for longer, or lower the demand."
        )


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
            asked = message[: match.start()].endswith(("Pass ", "pass ", "Pass the others as "))
            return option if asked or "_" in name else match[0]
        return option if value == "True" else option + " " + value.strip("'\"")

    return _MENTION.sub(reword, message)
