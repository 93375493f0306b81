"""Set names in a figure as a paper would: alpha as α, and k1 or S_0 with a subscript."""

import re

from .names import as_label

_GREEK = {
    name: f"\\{name} "
    for name in """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho
    sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi
    Omega""".split()  # noqa: SIM905
} | {"lam": "\\lambda ", "Lam": "\\Lambda ", "eps": "\\epsilon "}
_SYMBOL = re.compile(
    r"(?!(?<=[a-z] )a [a-z])"  # between two words, "a" is the article
    rf"(?<![\w'’.])({'|'.join(_GREEK)}|[A-Za-zα-ω])(?:(\d+)|_([A-Za-z0-9]+))?((?<=[Eq])\*(?![\w(]))?"
    r"(?![\w'’])"
)


def _in_mathematics(found: re.Match[str]) -> str:
    stem, digits, subscript, star = found.groups()
    lowered = f"_{{{digits or subscript}}}" if digits or subscript else ""
    return f"${_GREEK.get(stem, stem)}{lowered}{'^*' if star else ''}$"


def typeset(text: object) -> str:
    """Only letters and digits ever reach the mathematics, so a user's text stays text."""
    label = as_label(text)
    return label if "\\" in label else _SYMBOL.sub(_in_mathematics, label)
