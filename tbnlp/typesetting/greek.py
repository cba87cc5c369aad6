"""Greek letters in LaTeX."""

_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_VARIANTS = {"varepsilon": "ε", "vartheta": "ϑ", "varpi": "ϖ", "varrho": "ϱ", "varphi": "φ"}

COMMANDS = dict(zip("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", [*_SMALL.split(), *_CAPITAL.split()], strict=True))
"""The name of the command for each letter that has one."""
LIKE_LATIN = dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "oABEZHIKMNOPTX", strict=True))
"""The others have none, since they look like these."""
PRINTED = {name: letter for letter, name in COMMANDS.items()} | {"epsilon": "ϵ", "phi": "ϕ"} | _VARIANTS
"""The character that each command prints."""
