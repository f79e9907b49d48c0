"""Reduce the many spellings of a column's name to one sequence of words, numbers and brackets.

This is the first step in reading a name, and decides nothing about its meaning: `headings.py` does
that. The words "ee" and "nr" come to stand for electron-equivalent and nuclear recoil. An `Item`
is a word, a number or a sign, or else a `Group`, which holds the items inside a pair of brackets.

>>> without_brackets(items_of(plain_spelling("Rate (events per kg-day keVee)")))
['Rate', 'events', '/', 'kg', 'day', 'keV', 'ee']
"""

import re
import unicodedata
from collections.abc import Sequence

from jaxdm.quantities.unit_grammar import Group, Item

_LONGEST_NAME = 400  # characters; the rest is not read
_DEEPEST_BRACKETS = 8  # counting the whole text as one; deeper brackets stay as plain signs

# Patterns and their replacements, applied in this order. Each example shows its rule alone.
_SPELLINGS = [
    # https://a.org/ev -> link
    (r"\w+://\S+", "link"),
    # $\mathrm{keV}$ -> {keV}
    (r"\\(?:mathrm|textrm|text|rm|mathit|it|left|right)(?![a-z])|\$", ""),
    # kg\cdot day -> kg * day, f x 1000 -> f * 1000
    (r"\\times|\\cdot|[\u00d7·⋅]|(?<![A-Za-z])x(?=[\s_]*\d)", " * "),
    # kg x day -> kg * day
    (r"(?<=[\w)] )x(?= [\w(])", "*"),
    # cm**2 -> cm^2
    (r"\*\*|\u02c6", "^"),
    # keV^{-1} -> keV^-1
    (r"\^\s*[{(]\s*([-+]?\d+)\s*[})]", r"^\1"),
    # E_{nr} -> E nr
    (r"\\[,;! ]|[\\{}~_\"']", " "),
    # Log 10 -> log10
    (r"(?i)\blog\s*10", " log10 "),
    # logE -> log E
    (r"\b(log|ln|lg)(?=[A-Z]|e\b)", r"\1 "),
    # A function's argument is dropped: f(v) -> f, R(t) -> R
    (r"(?<=\w) ?\(([vuxqEQ]|v\s*min|E\s+(?:R|r|nr|ee)|v[\w ]*,\s*t)\s*\)|(?<=\w)\(t\)", " "),
    # ke V -> keV
    (r"\b([kKMG]?)[eE] V\b", r"\1eV"),
    # EkeV -> E keV, energykev -> energy kev
    (r"(?<=[A-Za-z])(?=[kKMG]eV)|(?<=[Ee]nergy)(?=(?i:[kmg]?ev))", " "),
    # e.e. -> ee, electron equivalent -> ee
    (r"(?i)\be\.e\b\.?|electron(?:ic)?[\s-]*(?:equiv\w*\.?|recoils?)", " ee "),
    # n.r. -> nr, nuclear recoil -> nr
    (r"(?i)\bn\.r\b\.?|nuclear[\s-]*recoils?", " nr "),
    # keVee -> keV ee, keV(er) -> keV ee
    (r"(?i)\b([kmg]?ev)[\s(-]*?(?:\((?:ee|er)\)|(?:ee|er)\b)", r"\1 ee "),
    # keVnr -> keV nr, keVr -> keV nr
    (r"(?i)\b([kmg]?ev)[\s-]*(?:nr|r)\b", r"\1 nr "),
    # A mass is given as an energy: GeV/c^2 -> GeV
    (r"(?i)\b([kmg]ev)\s*/\s*c\^?2", r"\1"),
    # a.u. -> arb, arbitrary units -> arb
    (r"(?i)\ba\.\s?u\b\.?|\barb(?:itrary|\.)?(?:\s*u(?:nits?|\.))?(?!\w)", " arb "),
    # e-h pairs -> pairs, electron-hole -> pairs
    (r"(?i)\be-?\s*[-/]\s*h\+?(?:[\s-]*pairs?)?(?!\w)|electron[\s-]hole(?:\s*pairs?)?", " pairs "),
    # p.e. -> pe, photo-electrons -> pe
    (r"(?i)\bp\.e\b\.?|photo[\s-]electrons?", " pe "),
    # rateDRU -> rate DRU, areaPE -> area PE, S2area -> S2 area
    (r"(?<=[a-z])(?=Mdru|mDRU|PE\b)|(?<=[a-jln-tv-z])(?=DRU)|(?<=\b[Ss][12])(?=[A-Za-z]{2})", " "),
    # d.r.u. -> dru
    (r"(?i)\bd\.r\.u\b\.?", "dru"),
    # per mille -> permille
    (r"(?i)\bper[\s-]mille?\b", " permille "),
    # [0-100] -> [%]
    (r"(?<=[\[(])0\s*(?:-|to)\s*100\s*%?(?=[\])])", "%"),
    # per cent -> %
    (r"(?i)\bper\s?cent\b", " % "),
    # events per kg -> events / kg
    (r"(?i)(?<![a-z])per(?![a-z])", " / "),
    # Here "ev" is no electronvolt: ev/kg -> events/kg, #/kg -> events/kg
    (r"\bev(?=\s*/)|#(?=\s*/)|^\s*ev\s*$", "events"),
    # kms-1 -> km s-1
    (r"\b(km|cm|m)s(?=\^?-1)", r"\1 s"),
    # keV-1 -> keV^-1
    (r"(?<=[A-Za-z)])(?<![\d.][eE])(?=-[1-3](?![\w.]))", "^"),
    # 10-3 -> 10^-3, cm2 -> cm^2
    (r"(?<=\b10)(?=-\d\b)|(?<=\bcm)(?=2\b)", "^"),
    # 10^-45 -> 1e-45
    (r"(?<![\d.])10\s*\^([-+]?\d\d?)(?!\d)", r"1e\1"),
    # kg-day -> kg day, kg.day -> kg day
    (r"(?<=[A-Za-z])[-.](?=[A-Za-z])", " "),
]
_SUPERSCRIPT = re.compile(r"[⁺⁻]?[⁰¹²³⁴-⁹]+")  # the end of keV⁻¹
_TOKEN = re.compile(
    r"\^[-+]?\d+"  # a power: ^-1
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"  # a number: 0.5, 1e-3
    r"|[^\W\d]+\d*"  # a word, which may end in digits: keV, S2
    r"|\S"  # any other sign: /, [
)


def plain_spelling(text: str) -> str:
    """Rewrite the text without LaTeX and superscripts, and with one spelling for each thing.

    >>> plain_spelling("10⁻⁴⁵ cm²")
    '1e-45 cm^2'
    """
    text = _SUPERSCRIPT.sub(r"^\g<0>", text[:_LONGEST_NAME])
    # NFKC turns superscripts into ordinary digits and signs.
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    return text


def items_of(text: str) -> list[Item]:
    """Split plainly spelled text into words, numbers and signs, and group those in brackets.

    Either kind of bracket closes the other, and the end of the text closes all that are open.

    >>> items_of("v [km/s]")
    ['v', Group(opening='[', items=('km', '/', 's'))]
    """
    openings: list[str] = []
    levels: list[list[Item]] = [[]]  # the items outside all brackets, then those in each open one

    def close_bracket() -> None:
        """End the innermost open bracket, and add it as a `Group` to the level around it."""
        group = Group(openings.pop(), tuple(levels.pop()))
        levels[-1].append(group)

    for token in _TOKEN.findall(text):
        if token in "([" and len(levels) < _DEEPEST_BRACKETS:
            openings.append(token)
            levels.append([])
        elif token in ")]" and openings:
            close_bracket()
        else:
            levels[-1].append(token)
    while openings:
        close_bracket()
    return levels[0]


def without_brackets(items: Sequence[Item]) -> list[str]:
    """List the words, numbers and signs of the items in order, with every group opened up."""
    words = []
    for item in items:
        if isinstance(item, Group):
            words += without_brackets(item.items)
        else:
            words.append(item)
    return words


def without_recoil_tags(items: Sequence[Item]) -> list[Item]:
    """Drop the words "ee" and "nr", which say what kind of keV is meant but not its size.

    Those inside a `Group` stay.
    """
    return [item for item in items if item not in ("ee", "nr")]
