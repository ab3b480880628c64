"""Finds the streams of FLAC (RFC 9639) and Ogg (RFC 3533) files, and leaves their lengths open.

The decoder then gives all that there is, which is compared with the length that was stated.
"""

import struct
import zlib
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from ppl_bss.io.audio.parts import Bytes, Part, Piece, patched, stated_samples

_STREAM_INFO = (b"\x00\0\0\x22", b"\x80\0\0\x22")
_FLAC_LENGTH_OFFSET, _FLAC_LENGTH_BITS = 21, 36

_FIRST_PAGE, _LAST_PAGE = 2, 4
_PAGE_HEADER = struct.Struct("<4sBBqIIIB")
_LONGEST_PACKET = 5760
"""Samples: 120 ms of Opus at 48 kHz. One of Vorbis has 4,096 at most. Only the last packet is padded."""
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def find_flac_parts(source: Bytes, start: int) -> Iterator[Part]:
    """The streams of a FLAC file, of which joined files have several."""
    starts = [at for at in source.occurrences(b"fLaC", start) if source.at(at + 4, 4) in _STREAM_INFO]
    for low, high in pairwise([*starts, source.size]):
        field = int.from_bytes(source.at(low + _FLAC_LENGTH_OFFSET, 5))
        stated = field % 2**_FLAC_LENGTH_BITS
        unknown = (field - stated).to_bytes(5)
        yield Part(patched(range(low, high), low + _FLAC_LENGTH_OFFSET, unknown), stated or None)


class _Page(NamedTuple):
    span: range
    flags: int
    granule: int  # the samples up to the last packet that ends here; -1 if none does
    serial: int
    number: int
    segments: int


def _with_checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with the bits in the other order, and without its inversions."""
    blank = page[:22] + bytes(4) + page[26:]
    crc = zlib.crc32(blank.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return page[:22] + crc.to_bytes(4).translate(_REVERSED_BITS) + page[26:]


def _page_at(source: Bytes, start: int) -> _Page | None:
    """The page, if it is whole."""
    head = source.at(start, _PAGE_HEADER.size).ljust(_PAGE_HEADER.size)
    magic, _, flags, granule, serial, number, _, segments = _PAGE_HEADER.unpack(head)
    size = len(head) + segments + sum(source.at(start + len(head), segments))
    if magic != b"OggS" or len(page := source.at(start, size)) < size or _with_checksum(page) != page:
        return None
    return _Page(range(start, start + size), flags, granule, serial, number, segments)


def _links(source: Bytes, start: int) -> Iterator[list[_Page]]:
    """The whole pages of each stream in a chain."""
    pages: list[_Page] = []
    while start < source.size:
        if not (page := _page_at(source, start)):
            start = next(source.occurrences(b"OggS", start + 1, block=4096), source.size)
            continue
        if page.flags & _FIRST_PAGE and pages and not pages[-1].flags & _FIRST_PAGE:
            yield pages
            pages = []
        pages.append(page)
        start = page.span.stop
    if pages:
        yield pages


def _ogg_part(source: Bytes, link: list[_Page], following: int) -> Part:
    pages = [page for page in link if page.serial == link[0].serial]
    last, whole = pages[-1], range(link[0].span.start, pages[-1].span.stop)
    damage = []
    if others := len({page.serial for page in link}) - 1:
        damage.append(f"{others} other stream(s) run beside the first, and were not read")
    if skipped := sum(after.span.start - before.span.stop for before, after in pairwise(link)):
        damage.append(f"{skipped} damaged bytes, {skipped / len(whole):.1%} of the stream, were skipped")
    if not last.flags & _LAST_PAGE:
        damage.append(
            f"the file is truncated: its last {following - whole.stop} bytes are no whole page, "
            "and an Ogg file does not say how much came after them"
        )
    stated = stated_samples(source, [whole])
    earlier = [page.granule for page in pages[:-1] if page.granule > 0]
    # A lone page of sound also says where the stream starts, so it cannot be left open.
    if not earlier:
        return Part([whole], stated, damage=tuple(damage))
    page = source.at(last.span.start, len(last.span))
    beyond = struct.pack("<q", min(earlier[-1] + last.segments * _LONGEST_PACKET, 2**62))
    pieces: list[Piece] = patched(whole, last.span.start, _with_checksum(page[:6] + beyond + page[14:]))
    if last.granule < earlier[-1]:
        return Part(pieces, stated or 0, damage=tuple(damage))
    return Part(pieces, stated, _LONGEST_PACKET, tuple(damage))


def find_ogg_parts(source: Bytes, start: int) -> Iterator[Part]:
    """The streams of an Ogg file, of which a chained one has several."""
    links = list(_links(source, start))
    ends = [*(link[0].span.start for link in links[1:]), source.size]
    return (_ogg_part(source, link, end) for link, end in zip(links, ends, strict=False))
