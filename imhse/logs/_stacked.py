"""Tables with one reading in each row: a time, the name of a signal, and its value."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

from imhse.errors import LogError
from imhse.logs._headers import candidates, fold, listing
from imhse.logs._sheet import Block, Sheet, header_text

_NAME_HEADERS = ("signal", "tag", "tagname", "variable", "sensor", "channel", "analyte", "parameter", "name")
_VALUE_HEADERS = ("value", "reading", "result", "wert", "valeur", "valor")


def unstacked(sheet: Sheet, signals: dict[str, Any]) -> Sheet:
    """Such a table with a column for each signal; any other table as it is."""
    folded = [fold(header) for header in sheet.headers]
    names = next((folded.index(word) for word in _NAME_HEADERS if word in folded), None)
    values = next((folded.index(word) for word in _VALUE_HEADERS if word in folded), None)
    if names is None or values is None or candidates(sheet.headers, signals):
        return sheet
    width, order = len(sheet.headers), list(signals)
    seen: dict[str, None] = {}

    def blocks(wanted: Collection[int]) -> Iterator[Block]:
        own = [index for index in wanted if index < width]
        for block in sheet.blocks({*own, names, values}):
            labels, cells = (list(block.columns[index]) for index in (names, values))
            texts = {label: header_text(label) for label in dict.fromkeys(labels)}
            seen.update(dict.fromkeys(texts.values()))
            known, columns = list(seen), {index: block.columns[index] for index in own}
            matches = candidates(known, signals)
            for index in set(wanted) - set(own):
                found = [known[at] for at in matches.get(order[index - width], (0, []))[1]]
                if len(found) > 1:
                    raise LogError(
                        f"{sheet.name}: {order[index - width]} could be {listing(found)}. Choose with --column."
                    )
                chosen = {label for label, text in texts.items() if text in found}
                columns[index] = [
                    str(cell) if label in chosen else "" for label, cell in zip(labels, cells, strict=True)
                ]
            yield Block(columns, block.lines)

    note = f"{sheet.name}: each row gives the {sheet.headers[values]!r} of its {sheet.headers[names]!r}."
    headers = ["" if index in (names, values) else header for index, header in enumerate(sheet.headers)]
    return replace(
        sheet,
        headers=headers + [signal.column or name for name, signal in signals.items()],
        sample=[[*row, *[""] * len(order)] for row in sheet.sample],
        blocks=blocks,
        units=sheet.units and sheet.units + [None] * len(order),
        notes=[*sheet.notes, note],
    )
