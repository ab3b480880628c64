"""The sound of M4A, AAC and video files, through PyAV, which is an optional dependency."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ppl_bss._errors import InputError
from ppl_bss.io.audio.reading import length_warnings
from ppl_bss.io.recording import Recording, Spool, numbered

_JITTER_SECONDS = 0.05
"""Time stamps and stated lengths may be off by this much without any sound being lost."""
_LONGEST_FILLED_SECONDS = 60
"""A longer jump in the time stamps is a new clock, and no gap in the sound."""
_ESTIMATES_LENGTH = ("aac", "ac3", "amr", "mpeg", "mpegts")


@dataclass
class _Track:
    """Decoded frames, each put where its time stamp says."""

    rate: int
    values: Spool
    converter: Any
    origin: float | None = None
    gaps: list[int] = field(default_factory=list)
    jumps: int = 0
    other_form_seconds: float = 0.0

    def add(self, frame: Any) -> None:
        channels = self.values.shape[1]
        changed = frame.sample_rate != self.rate or len(frame.layout.channels) != channels
        if self.other_form_seconds or changed:
            self.other_form_seconds += frame.samples / frame.sample_rate
            return
        if frame.time is not None:
            start = frame.time - len(self.values) / self.rate
            late = 0.0 if self.origin is None else start - self.origin
            if _JITTER_SECONDS < late <= _LONGEST_FILLED_SECONDS:
                self.gaps.append(round(late * self.rate))
                self.values.append_missing(self.gaps[-1])
            else:
                self.jumps += late > _LONGEST_FILLED_SECONDS
                self.origin = start
        for converted in self.converter.resample(frame):
            self.values.append(converted.to_ndarray().reshape(-1, channels))

    def warnings(self) -> list[str]:
        found = {
            f"{sum(self.gaps)} samples in {len(self.gaps)} gap(s) were taken as missing": self.gaps,
            f"the time stamps jump {self.jumps} time(s): the sound was joined up there": self.jumps,
            f"the rate or the channels change, so the last {self.other_form_seconds:.4g} s are missing from "
            "what was read: convert the file to WAV": self.other_form_seconds,
        }
        return [warning for warning, applies in found.items() if applies]


def _stated_seconds(container: Any, stream: Any) -> float | None:
    if container.format.name in _ESTIMATES_LENGTH:
        return None
    if stream.duration:
        return float(stream.duration * stream.time_base)
    if clock := stream.metadata.get("DURATION"):  # Matroska states where each track ends, as a tag.
        end = sum(float(part) * 60**k for k, part in enumerate(reversed(clock.split(":"))))
        return end - float((stream.start_time or 0) * stream.time_base)
    return container.duration / 1e6 if container.duration and len(container.streams) == 1 else None


def _decode(container: Any, name: str) -> Recording:
    import av

    streams = [stream for stream in container.streams.audio if stream.codec_context]
    if not streams:
        raise InputError(f"is {name} without a sound track that can be decoded")
    stream, track, damaged = streams[0], None, 0
    try:
        for packet in container.demux(stream):
            try:
                frames = packet.decode()
            except av.FFmpegError:
                frames, damaged = [], damaged + 1
            for frame in frames:
                spool = track.values if track else Spool(len(frame.layout.channels))
                track = track or _Track(frame.sample_rate, spool, av.AudioResampler("dbl"))
                track.add(frame)
    except av.FFmpegError:
        damaged += 1
    if not track:
        raise InputError(f"is {name}, but none of its sound can be decoded: it is damaged or cut short")
    samples, found = len(track.values), track.warnings()
    if (seconds := _stated_seconds(container, stream)) and not track.other_form_seconds:
        stated = round(seconds * track.rate)
        # An encoder's delay and padding make up to two frames.
        if abs(samples - stated) > _JITTER_SECONDS * track.rate + 2 * stream.codec_context.frame_size:
            found += length_warnings(samples, stated, track.rate)
        elif stream.duration:
            samples = min(samples, stated)
    if damaged:
        found.append(f"{damaged} damaged packet(s) of sound are missing")
    if (tracks := len(container.streams.audio)) > 1:
        found.append(f"the file has {tracks} sound tracks, and only the first was read")
    names, form = numbered(track.values.shape[1]), f"{name}, {stream.codec_context.codec.long_name}"
    return Recording(track.values.read, samples, names, track.rate, "audio", form, warnings=tuple(found))


def open_media(path: Path, name: str, demuxer: str) -> Recording:
    """Decodes the first sound track of a file.

    Args:
        path: The file.
        name: What to call its format.
        demuxer: FFmpeg's name for that. Left to choose, FFmpeg would follow a playlist to other files.

    Raises:
        InputError: If PyAV is not installed, or the file has no sound that it can decode.
    """
    try:
        import av
    except ImportError:
        raise InputError(
            f"is {name}, which needs the extra `media`: install that (pip install av), or convert the file "
            "to WAV, as `ffmpeg -i FILE -vn sound.wav` does"
        ) from None
    try:
        with path.open("rb") as file, av.open(file, "r", demuxer, metadata_errors="replace") as container:
            return _decode(container, name)
    except (av.FFmpegError, ValueError, EOFError) as error:
        if isinstance(error, InputError):
            raise
        cause = getattr(error, "strerror", error)
        raise InputError(
            f"is {name}, but cannot be read ({cause}): it is damaged or cut short, or must first be "
            "converted to WAV by the program that made it"
        ) from None
