"""Ids that are spelt differently and name one benchmark."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

from stream_adjust.model.epoch import Epoch
from stream_adjust.model.errors import InputError, name_some, show
from stream_adjust.model.gravity import Gravity
from stream_adjust.model.heights import Heights
from stream_adjust.model.levelling import Levelling
from stream_adjust.model.table import locate

Table = TypeVar("Table", Levelling, Gravity, Heights)

# Full-width and half-width forms, and accents that are not yet joined to their letters.
_OTHER_FORM = re.compile("[\uff01-\uffef\u3000\u0300-\u036f]+")
# Cyrillic and Greek letters that look like Latin ones, and the dashes.
_ALIKE = str.maketrans("авекмнорстхαβεικμνορτχ−–—‐‑_ ", "abekmhopctxabeikmnoptx-------")
_IDLE = re.compile(r"(?<=[^\W\d])[-.0]+(?=\d)|(?<=\d)-+(?=[^\W\d])|(?<=\d)\.0$", re.MULTILINE)


def plain(name: str) -> str:
    """An id with full-width letters, digits and signs as the plain ones."""
    narrow = _OTHER_FORM.sub(lambda run: unicodedata.normalize("NFKC", run[0]), name)
    return unicodedata.normalize("NFC", narrow).strip() or name


def likeness_key(name: str) -> str:
    """What is left of an id without case, punctuation, or the alphabet of look-alike letters."""
    return "".join(filter(str.isalnum, name.casefold().translate(_ALIKE)))


def not_plain(names: Collection[str]) -> list[str]:
    """The ids that `plain` changes, each once. Quick where there is none."""
    joined = "".join(names)
    if joined.isascii() or not _OTHER_FORM.search(joined):
        return []
    return [name for name in dict.fromkeys(names) if plain(name) != name]


def ids_of(table: object) -> list[str]:
    """The benchmarks and stations that a table names, with repeats."""
    if isinstance(table, Levelling):
        return [*table.start, *table.end]
    if isinstance(table, Gravity):
        return table.station
    return table.ids if isinstance(table, Heights) else []


def respell(table: Table, names: Mapping[str, str]) -> Table:
    """A table with other ids. Raises InputError if that joins two that must differ."""

    def changed(ids: list[str]) -> list[str]:
        return [names.get(name, name) for name in ids]

    if names.keys().isdisjoint(ids_of(table)):
        return table
    if isinstance(table, Gravity):
        return replace(table, station=changed(table.station))
    if isinstance(table, Heights):
        first: dict[str, int] = {}
        ids = changed(table.ids)
        clashes = [row for row, name in enumerate(ids) if first.setdefault(name, row) != row]
        table, fault = replace(table, ids=ids), "has two heights in one epoch"
    else:
        ids, ends = changed(table.start), changed(table.end)
        clashes = [row for row, name in enumerate(ids) if name == ends[row]]
        table, fault = replace(table, start=ids, end=ends), "is at both ends of a section"
    for row in clashes:
        raise InputError(f"{locate(table.source, row)}: {show(ids[row])}, spelt two ways, {fault}")
    return table


def as_known(epoch: Epoch, known: Collection[str]) -> Epoch:
    """An epoch in the spelling of a network that has stored full-width ids."""
    names = {plain(name): name for name in not_plain(known)}
    names = {name: names[name] for name in names.keys() - set(known)}
    tables = {key: getattr(epoch, key) for key in ("levelling", "gravity", "heights")}
    return epoch.replace(**{k: respell(own, names) for k, own in tables.items() if own is not None})


def look_alike(names: Iterable[str], among: Iterable[str] = ()) -> str | None:
    """A warning of ids that differ only in case, blanks, dashes, zeros or the alphabet of a letter.

    Each group has one of `names`, and may have some from `among`.
    """
    wanted = dict.fromkeys(names)
    ids = list(dict.fromkeys([*among, *wanted]))
    joined = unicodedata.normalize("NFKC", "\n".join(ids))
    keys = _IDLE.sub("", joined.lower().translate(_ALIKE)).split("\n")
    if len(keys) != len(ids) or len(set(keys)) == len(ids):
        return None
    groups: dict[str, list[str]] = {}
    for key, name in zip(keys, ids, strict=True):
        groups.setdefault(key, []).append(name)
    listed = [
        " and ".join(map(show, own))
        for own in groups.values()
        if len(own) > 1 and any(name in wanted for name in own)
    ]
    return (
        f"these ids look alike but are kept apart: {name_some(listed, 6)}; "
        "where they are one benchmark, spell them the same"
        if listed
        else None
    )
