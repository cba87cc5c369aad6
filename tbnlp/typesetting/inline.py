"""Words, with their mathematics, within a line or a paragraph of LaTeX. Widths are in ems."""

from tbnlp.typesetting.boxes import read
from tbnlp.typesetting.lines import broken
from tbnlp.typesetting.prose import latex_text, text_width, widest_piece
from tbnlp.typesetting.words import Math, Words, parts

_NARROWEST_FORMULA = 14
"""A formula is not broken into narrower lines, which would hold a factor or two each."""


def on_one_line(words: Words) -> str:
    return "".join(
        f"${read(part.latex).bare()}$" if isinstance(part, Math) else latex_text(part)
        for part in parts(words)
    )


def wrapped(words: Words, width: float) -> str:
    """For a paragraph of this width."""

    def formula(math: Math) -> str:
        return r" \allowbreak".join(f"${{{line.bare()}}}$" for line in broken(read(math.latex), width))

    return "".join(
        formula(part) if isinstance(part, Math) else latex_text(part, may_wrap=True) for part in parts(words)
    )


def natural_width(words: Words) -> float:
    return sum(
        read(part.latex).width if isinstance(part, Math) else text_width(part) for part in parts(words)
    )


def least_width(words: Words) -> float:
    """That of the narrowest paragraph that holds them, with room for a comma."""

    def least(part: str | Math) -> float:
        if isinstance(part, str):
            return widest_piece(part)
        formula = read(part.latex)
        lines = [formula] if part.is_number else broken(formula, _NARROWEST_FORMULA)
        return max(line.width for line in lines)

    return max(map(least, parts(words)), default=0) + (text_width(", ") if isinstance(words, tuple) else 0)
