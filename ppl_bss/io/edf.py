"""EDF and BDF files (Kemp et al. 1992; Kemp and Olivan 2003), through edfio, some records at a time."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io.arrays import parsing
from ppl_bss.io.columns import asked_by_name, names_a_status
from ppl_bss.io.recording import ALL_CHANNELS, ReadOptions, Recording, Spool

_EDF_SIGNATURE, _BDF_SIGNATURE = b"0       ", b"\xffBIOSEMI"
_HEADER_BYTES = 256  # for the file, and again for each signal
_START, _CONTINUITY, _RECORDS, _SIGNALS = slice(168, 184), slice(192, 197), slice(236, 244), slice(252, 256)
_BYTES_BEFORE_COUNTS = 216  # for each signal, before the samples that each has in a record
_BATCH_BYTES = 1 << 22


def is_edf(path: Path, head: bytes) -> bool:
    """Whether the file starts with such a header. EDF's is text, but has no line ends."""
    one_line = len(head) > _HEADER_BYTES and not re.search(rb"[\r\n]", head[:_HEADER_BYTES])
    stated = path.suffix.lower() == ".edf" or re.fullmatch(rb"(\d\d\D\d\d\D\d\d){2}", head[_START])
    return head.startswith(_BDF_SIGNATURE) or bool(head.startswith(_EDF_SIGNATURE) and one_line and stated)


def _choose(signals: Sequence[Any], channels: str | None) -> tuple[list[int], list[str]]:
    """The sensors that have the rate of those named, or else the commonest rate; and what that leaves out."""
    labels = [signal.label for signal in signals]
    named = [k for k, label in enumerate(labels) if asked_by_name(label, channels)]
    sensors = [k for k, label in enumerate(labels) if channels == ALL_CHANNELS or not names_a_status(label)]
    rates = Counter(signals[k].sampling_frequency for k in named or sensors)
    if named and len(rates) > 1:
        listing = ", ".join(f"{labels[k]} {signals[k].sampling_frequency:g} Hz" for k in named)
        raise InputError(f"--channels: the rates differ ({listing}): choose signals of one rate")
    if not rates:
        raise InputError("holds annotations or status, but no signal")
    rate = max(rates, key=lambda each: (rates[each], each))
    kept = [k for k in dict.fromkeys(sensors + named) if signals[k].sampling_frequency == rate]
    found = [
        f"channel {labels[k]!r} was set aside as status"
        for k in range(len(labels))
        if k not in sensors + kept
    ]
    if not named and (others := [k for k in sensors if k not in kept]):
        listing = ", ".join(f"{labels[k]} ({signals[k].sampling_frequency:g} Hz)" for k in others)
        found.append(
            f"signals at other rates were set aside: {listing}: to read them, name them in --channels"
        )
    return kept, found


def open_edf(path: Path, options: ReadOptions) -> Recording:
    """Opens the signals of one rate, in their physical units.

    Raises:
        InputError: If the header is damaged, or `options.channels` names signals of different rates.
    """
    import edfio

    with path.open("rb") as file, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        header = bytearray(file.read(_HEADER_BYTES))
        is_bdf = header.startswith(_BDF_SIGNATURE)
        form, read, width = ("BDF", edfio.read_bdf, 3) if is_bdf else ("EDF", edfio.read_edf, 2)
        with parsing(form):
            count, stated = int(header[_SIGNALS]), int(header[_RECORDS])
            header += file.read(_HEADER_BYTES * count)
            counts = header[_HEADER_BYTES + _BYTES_BEFORE_COUNTS * count :]
            record_bytes = width * sum(int(counts[8 * k : 8 * k + 8]) for k in range(count))
            batch, records, spool = max(_BATCH_BYTES // record_bytes, 1), 0, None
            records_left = (path.stat().st_size - len(header)) // record_bytes
            while taken := min(batch, records_left - records):
                header[_RECORDS] = b"%-8d" % taken
                edf = read(bytes(header) + file.read(taken * record_bytes), header_encoding="latin-1")
                if spool is None:
                    kept, found = _choose(edf.signals, options.channels)
                    spool = Spool(len(kept))
                spool.append(np.stack([edf.signals[k].data for k in kept], 1))
                records += taken
    if spool is None:
        raise InputError(f"is {form}, but holds no whole record: it is cut short")
    found += dict.fromkeys(str(each.message) for each in caught if each.category is UserWarning)
    if stated not in (records, -1):  # -1 stands for a length that is not known yet.
        seconds = abs(records - stated) * edf.data_record_duration
        fate = "are missing: it is truncated" if records < stated else "more were read"
        found.append(
            f"the header states {stated} records and the file holds {records}, so {seconds:g} s {fate}"
        )
    if header[_CONTINUITY].endswith(b"+D"):
        found.append("the file is marked as discontinuous: any pauses between its records were closed up")
    names = tuple(edf.signals[k].label or str(number) for number, k in enumerate(kept, 1))
    rate = edf.signals[kept[0]].sampling_frequency
    return Recording(spool.read, len(spool), names, rate, "table", form, warnings=tuple(found))
