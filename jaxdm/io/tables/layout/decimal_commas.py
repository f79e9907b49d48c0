"""Decide what the commas in a text table's numbers are.

"1,5" may be the number 1.5 or two columns, and "1,200" may be 1.2 or 1200. Where the rest of the
file does not settle it, jaxdm asks the user and does not guess.
"""

import re

from jaxdm.errors import InputError
from jaxdm.io.tables.layout.fields import NumberedLines, is_number
from jaxdm.io.tables.layout.headers import is_unit_row
from jaxdm.io.tables.meaning.column_names import holds
from jaxdm.quantities.headings import heading

_COMMA_NUMBER = re.compile(r"\s*[-+]?\d+,\d+([eEdD][-+]?\d+)?\s*")  # 1,5 or -1,5e3
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")  # 1,200


def has_decimal_commas(source: str, fields: list[str], separator: str | None) -> bool:
    """Tell whether more of the numbers among these fields have a comma than have a point.

    They are refused if every comma could mark thousands. That doubt does not arise with semicolons
    as separators, since those go with decimal commas. `source` names the file in the message.
    """
    with_comma = [field for field in fields if "," in field and is_number(field)]
    with_point = [field for field in fields if "." in field and is_number(field)]
    if len(with_comma) <= len(with_point):
        return False
    if separator != ";" and all(map(_THOUSANDS.fullmatch, with_comma)):
        raise InputError(
            f"{source}: the comma in {with_comma[0]!r} could mark decimals or thousands; "
            "write decimal points and no thousands separators"
        )
    return True


def doubtful_comma_line(data_lines: NumberedLines, names: list[str]) -> int | None:
    """Give the number of the first line such as "1,5", if all could be one column or two.

    The result is None if the header's `names` or the other lines leave no doubt.

    >>> doubtful_comma_line({1: "1,5", 2: "2,25"}, names=["", ""])
    1
    >>> doubtful_comma_line({2: "1,5", 3: "2,25"}, names=["energy", "counts"])
    """
    if _names_two_columns(names):
        return None
    with_comma = [number for number, line in data_lines.items() if "," in line]
    if not with_comma:
        return None
    if not all(_COMMA_NUMBER.fullmatch(data_lines[number]) for number in with_comma):
        return None
    # Among decimal points a stray comma is a bad line, which the parser reports.
    lines_with_point = sum("." in line for line in data_lines.values())
    return with_comma[0] if len(with_comma) >= lines_with_point else None


def _names_two_columns(names: list[str]) -> bool:
    """Tell whether there are two real names. "Energy, keV" is one name and its unit.

    A second name that could be a unit still names a column if it is one of counts or of a rate, as
    "events" and "dru" are.
    """
    if len(names) != 2 or not names[1]:
        return False
    second = names[1]
    counts_events = any(unit.mentions_events for unit in heading(f"[{second}]").units)
    return counts_events or holds(second, "background") or not is_unit_row([second])
