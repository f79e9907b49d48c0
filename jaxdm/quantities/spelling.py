"""The many spellings of a column's name, as one sequence of words, numbers and brackets."""

import re
import unicodedata

from jaxdm.quantities.unit_grammar import Group, Item

LONGEST = 400

# Applied in order. Each rewrites a spelling and decides nothing about its meaning.
_SPELLINGS = [
    (r"\w+://\S+", "link"),
    (r"\\(?:mathrm|textrm|text|rm|mathit|it|left|right)(?![a-z])|\$", ""),
    (r"\\times|\\cdot|[\u00d7·⋅]|(?<![A-Za-z])x(?=[\s_]*\d)", " * "),
    (r"(?<=[\w)] )x(?= [\w(])", "*"),
    (r"\*\*|\u02c6", "^"),
    (r"\^\s*[{(]\s*([-+]?\d+)\s*[})]", r"^\1"),
    (r"\\[,;! ]|[\\{}~_\"']", " "),
    (r"(?i)\blog\s*10", " log10 "),
    (r"\b(log|ln|lg)(?=[A-Z]|e\b)", r"\1 "),
    # The argument in f(v).
    (r"(?<=\w) ?\(([vuxqEQ]|v\s*min|E\s+(?:R|r|nr|ee)|v[\w ]*,\s*t)\s*\)|(?<=\w)\(t\)", " "),
    (r"\b([kKMG]?)[eE] V\b", r"\1eV"),
    (r"(?<=[A-Za-z])(?=[kKMG]eV)|(?<=[Ee]nergy)(?=(?i:[kmg]?ev))", " "),
    (r"(?i)\be\.e\b\.?|electron(?:ic)?[\s-]*(?:equiv\w*\.?|recoils?)", " ee "),
    (r"(?i)\bn\.r\b\.?|nuclear[\s-]*recoils?", " nr "),
    (r"(?i)\b([kmg]?ev)[\s(-]*?(?:\((?:ee|er)\)|(?:ee|er)\b)", r"\1 ee "),
    (r"(?i)\b([kmg]?ev)[\s-]*(?:nr|r)\b", r"\1 nr "),
    (r"(?i)\b([kmg]ev)\s*/\s*c\^?2", r"\1"),  # A mass.
    (r"(?i)\ba\.\s?u\b\.?|\barb(?:itrary|\.)?(?:\s*u(?:nits?|\.))?(?!\w)", " arb "),
    (r"(?i)\be-?\s*[-/]\s*h\+?(?:[\s-]*pairs?)?(?!\w)|electron[\s-]hole(?:\s*pairs?)?", " pairs "),
    (r"(?i)\bp\.e\b\.?|photo[\s-]electrons?", " pe "),
    (r"(?<=[a-z])(?=Mdru|mDRU|PE\b)|(?<=[a-jln-tv-z])(?=DRU)|(?<=\b[Ss][12])(?=[A-Za-z]{2})", " "),
    (r"(?i)\bd\.r\.u\b\.?", "dru"),
    (r"(?i)\bper[\s-]mille?\b", " permille "),
    (r"(?<=[\[(])0\s*(?:-|to)\s*100\s*%?(?=[\])])", "%"),
    (r"(?i)\bper\s?cent\b", " % "),
    (r"(?i)(?<![a-z])per(?![a-z])", " / "),
    (r"\bev(?=\s*/)|#(?=\s*/)|^\s*ev\s*$", "events"),
    (r"\b(km|cm|m)s(?=\^?-1)", r"\1 s"),
    (r"(?<=[A-Za-z)])(?<![\d.][eE])(?=-[1-3](?![\w.]))", "^"),
    (r"(?<=\b10)(?=-\d\b)|(?<=\bcm)(?=2\b)", "^"),
    (r"(?<![\d.])10\s*\^([-+]?\d\d?)(?!\d)", r"1e\1"),
    (r"(?<=[A-Za-z])[-.](?=[A-Za-z])", " "),
]
_TOKEN = re.compile(r"\^[-+]?\d+|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[^\W\d]+\d*|\S")
_DEEPEST = 8


def plain(text: str) -> str:
    """The text without LaTeX and superscripts, and with one spelling for each thing."""
    text = re.sub(r"[⁺⁻]?[⁰¹²³⁴-⁹]+", r"^\g<0>", text[:LONGEST])
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    return text


def items(text: str) -> list[Item]:
    """The words, numbers and signs of plain text, with those in brackets grouped."""
    stack: list[tuple[str, list[Item]]] = [("", [])]

    def close() -> None:
        opening, inner = stack.pop()
        stack[-1][1].append(Group(opening, tuple(inner)))

    for token in _TOKEN.findall(text):
        if token in "([" and len(stack) < _DEEPEST:
            stack.append((token, []))
        elif token in ")]" and len(stack) > 1:
            close()
        else:
            stack[-1][1].append(token)
    while len(stack) > 1:
        close()
    return stack[0][1]


def flat(nested: "list[Item] | tuple[Item, ...]") -> list[str]:
    """The items without their brackets."""
    return [w for item in nested for w in (flat(item.items) if isinstance(item, Group) else [item])]
