"""The library's messages in the page's words: a remedy names a field, not an argument."""

import re

from smallarea.cli.messages import reworded

_FIELDS = {
    "area": "Area",
    "weights": "Weights",
    "strata": "Strata",
    "clusters": "Clusters",
    "covariates": "Covariates",
    "census": "Census",
    "size": "Population size",
    "threshold": "Poverty line",
    "missing": "Codes for no answer",
    "encoding": "Encoding",
    "decimal": "Decimal mark",
    "sheet": "Sheet",
}
# Advice that is put in other words, with the field that it is about.
_ADVICE = {
    "on_missing": (r"A unit-level model drops them with on_missing='drop'", "See “Missing covariates”"),
    "answer": (r"write the response as .*", "choose it in “Share of”."),
    "within": (r"give area=sa\.Key\(.*", "choose the larger area in “Within”."),
    "missing": (r"give them as missing=", "write them in “Codes for no answer”"),
    "shapes": (
        r" (sa\.Graph\.from_shapes\(|An area without neighbours must|Give each area of the graph).*",
        "",
    ),
}


def in_page_words(message: str) -> str:
    def argument(name: str, value: str) -> str | None:
        if name not in _FIELDS:
            return None
        return f"the {_FIELDS[name].lower()} {value}" if value else f"“{_FIELDS[name]}”"

    for pattern, words in _ADVICE.values():
        message = re.sub(pattern, words, message)
    return reworded(message, argument, lambda codes: f"“{codes}” in “{_FIELDS['missing']}”")


def advised_field(message: str) -> str | None:
    """The field that would mend what a message speaks of, if it gives such advice."""
    if re.search(r"\bmissing=", message):
        return "missing"
    return next((field for field, (pattern, _) in _ADVICE.items() if re.search(pattern, message)), None)
