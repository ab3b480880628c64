"""Names a binary file's format from its first bytes, or else from its suffix."""

import re
from pathlib import Path
from typing import NamedTuple

HEAD_BYTES = 400


class Format(NamedTuple):
    """`signature` and `suffixes` are regular expressions. `use` depends on the list that holds the format."""

    name: str
    signature: bytes | None
    suffixes: str | None
    use: str


MEDIA = (
    Format("MP4, M4A or MOV", rb"....(ftyp(?!hei|mif1|avif)|moov|mdat|wide)", "m4[abv]|mp4|mov|3gp", "mov"),
    Format("WebM or Matroska", rb"\x1a\x45\xdf\xa3", "webm|mk[av]", "matroska"),
    Format("AAC", rb"\xff[\xf0\xf1\xf8\xf9]", "aac", "aac"),
    Format("AVI", rb"RIFF....AVI ", "avi", "avi"),
    Format("Windows Media", rb"\x30\x26\xb2\x75\x8e\x66", "wm[av]|asf", "asf"),
    Format("CAF", rb"caff.{24}(aac|opus|samr|ilbc|alac\0{4})", None, "caf"),
    Format("AMR", rb"#!AMR", "amr", "amr"),
    Format("AC-3", None, "ac3", "ac3"),
    Format("WavPack", rb"wvpk", "wv", "wv"),
    Format("Monkey's Audio", rb"MAC ", "ape", "ape"),
    Format("Flash video", rb"FLV\x01", "flv", "flv"),
    Format("MPEG video", rb"\0\0\x01\xba", "mpe?g|vob", "mpeg"),
    Format("an MPEG transport stream", rb"G.{187}G.{187}G|....G.{191}G.{191}G", "m2?ts", "mpegts"),
    Format("Ogg", rb"OggS.{24}(\x7fFLAC|Speex|\x80theora|fishead)", "ogv|spx", "ogg"),
)
"""What PyAV reads. `use` is FFmpeg's name for the demuxer."""

_WITH_MNE = "export it as EDF, as MNE's raw.export does"
_WITH_PANDAS = "load it with pandas, and save it as CSV or give the DataFrame to ppl_bss.separate"
_AS_CSV = "export it as CSV from the program that made it"
UNREAD = (
    Format("raw audio", None, "raw|pcm", "it does not state its rate or sample type, so convert it to WAV"),
    Format("a ZIP archive", rb"PK\x03\x04", None, "unpack it"),
    Format(
        "a compressed archive",
        rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd",
        "tar",
        "unpack it",
    ),
    Format("HDF5 or netCDF", rb"\x89HDF|CDF[\x01\x02\x05]", None, "save the signal with numpy.save"),
    Format("Parquet", rb"PAR1", None, _WITH_PANDAS),
    Format("Arrow or Feather", rb"ARROW1|FEA1", None, _WITH_PANDAS),
    Format(
        "an SQLite database",
        rb"SQLite format 3",
        None,
        "export a table as CSV, or an Audacity project as WAV",
    ),
    Format(
        "a pickle",
        rb"\x80[\x02-\x05]",
        "pkl|pickle",
        "pickles are never loaded, so save the signal with numpy.save",
    ),
    Format("LabVIEW TDMS", rb"TDS[mh]", None, "export it as .lvm or CSV, as the package npTDMS can"),
    Format("FIF", None, "fif", _WITH_MNE),
    Format("GDF", rb"GDF \d", None, _WITH_MNE),
    Format("BrainVision", None, "eeg", _WITH_MNE),
    Format("EEGLAB's or Neuroscan's raw data", None, "fdt|cnt", _WITH_MNE),
    Format("XDF", rb"XDF:", None, "load a stream with pyxdf, and save it with numpy.save"),
    Format("Axon ABF", rb"ABF[ 2]", None, _AS_CSV),
    Format("BIOPAC AcqKnowledge", None, "acq", _AS_CSV),
    Format("an oscilloscope's waveform", None, "wfm|isf|trc", _AS_CSV),
    Format("miniSEED or SAC", None, "mseed|miniseed|sac", "load it with ObsPy, and save it with numpy.save"),
    Format("MIDI", rb"MThd", None, "it holds notes and no sound, so render it to WAV"),
    Format(
        "a picture or a PDF", rb"\x89PNG|\xff\xd8\xff|GIF8|%PDF|....ftyp", None, "give the signal's own file"
    ),
)
"""What is known but not read. `use` is the way out."""

UNREAD_TEXT = (
    Format("a BrainVision header", None, "vhdr|vmrk", _WITH_MNE),
    Format("a WFDB header", None, "hea", "convert the record to CSV or EDF with the package wfdb"),
)
"""Descriptions of a signal that is in another file. They have numbers enough to pass for tables."""


def by_content(formats: tuple[Format, ...], head: bytes) -> Format | None:
    """The first of `formats` whose signature opens `head`."""
    return next((each for each in formats if each.signature and re.match(each.signature, head, re.S)), None)


def by_suffix(formats: tuple[Format, ...], path: Path) -> Format | None:
    """The first of `formats` that has the suffix of `path`."""
    suffix = path.suffix[1:].lower()
    return next((each for each in formats if each.suffixes and re.fullmatch(each.suffixes, suffix)), None)
