"""Keep text from being run as a formula when a CSV file that we wrote is opened in a spreadsheet."""

from __future__ import annotations

import pandas as pd

# A plain negative number, such as SUMO's link id -12, is no formula and stays as it is.
_FORMULA = r"'*[=+\-@\t\r]"
_NUMBER = r"-\d+(?:\.\d+)?"


def protected(table: pd.DataFrame) -> pd.DataFrame:
    """The table with an apostrophe before each text that a spreadsheet would evaluate. Our readers take it off."""
    changed = {}
    for name, column in table.items():
        if column.dtype.kind == "O":
            texts = pd.Series([value for value in column.unique() if isinstance(value, str)], dtype=object)
            risky = texts[texts.str.match(_FORMULA) & ~texts.str.fullmatch(_NUMBER)]
            if len(risky):
                changed[str(name)] = column.astype(object).replace({text: f"'{text}" for text in risky})
    return table.assign(**changed)


def unprotected(texts: pd.Series) -> pd.Series:
    """Undo `protected` on a column of text."""
    if not texts.str.startswith("'").any():
        return texts
    return texts.mask(texts.str.match(f"'{_FORMULA}"), texts.str.slice(1))
