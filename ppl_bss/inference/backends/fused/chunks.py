"""The work that is done on a chunk of particles, and how threads share it out.

The first thread runs the loop. For each job it raises the number on the board, and every thread then claims
chunks: its own range first, which is in its cache, and then the others' from the far end. The first thread
waits only for chunks that have been claimed, so a helper that is busy or asleep delays nothing.
"""

from typing import Any

from ppl_bss.inference.backends.fused import selection, weighting
from ppl_bss.inference.backends.fused.intrinsics import (
    Array,
    address,
    atomic_add,
    atomic_advance,
    atomic_read,
    call_kernel,
    call_plain,
    copy_tile_row,
    inlined,
    inner,
)
from ppl_bss.inference.backends.fused.workspace import CLAIMS, DONE, FINISHED, JOB

# What a job does, as bits. PROPAGATE runs the step's program, or a move's.
PROPAGATE, WEIGH, COPY = 1, 2, 4
_SPINS_BEFORE_PAUSING, _JOBS_TO_A_STALL = 2**17, 100


@inlined
def propagate(
    programs: Any, index: int, buffers: Any, scratch: Any, first: int, end: int, data: Array, noises: Array
) -> None:
    """Runs a program, in place, on the tiles of these lanes. `noises` is (rows, filters, particles)."""
    kernel, constants = programs.kernels[index], address(programs.constants[index])
    width, tile_bytes = buffers.state.shape[2], buffers.state.strides[0]
    noise, row_bytes = noises[programs.noise_edges[index] : programs.noise_edges[index + 1]], 8 * width
    lanes, loaded, end_tile = noise.shape[1] * noise.shape[2], -1, (end - 1) // width + 1
    incoming = address(scratch.incoming)
    inputs = (incoming, address(scratch.data), address(scratch.noise), constants)
    for tile in range(first // width, end_tile):
        lane = tile * width
        for row in range(len(noise)):
            source = address(noise) + 8 * (row * lanes + lane)
            if lane + width <= lanes:
                copy_tile_row(width, address(scratch.noise) + row * row_bytes, source, source + 512)
                continue
            for offset in range(width):  # spare lanes repeat the last particle
                place = min(lane + offset, lanes - 1)
                scratch.noise[row, offset] = noise[row, place // noise.shape[2], place % noise.shape[2]]
        leftmost, rightmost = buffers.filter_of[lane], buffers.filter_of[lane + width - 1]
        if leftmost != loaded or rightmost != loaded:
            loaded = leftmost if leftmost == rightmost else -1
            for offset in range(width):
                member = buffers.filter_of[lane + offset]
                for column in range(data.shape[1]):
                    scratch.data[column, offset] = data[member, column]
        state = address(buffers.state) + tile * tile_bytes
        ahead, place = 2 * tile_bytes if tile + 2 < end_tile else 0, 0
        while place < tile_bytes:
            copy_tile_row(width, incoming + place, state + place, state + place + ahead)
            place += row_bytes
        outputs = (address(scratch.temporaries), state, address(buffers.increments) + tile * row_bytes)
        call_kernel(kernel, inputs + outputs)


@inner
def _work(shared: Any, scratch: Any, inputs: Any, job: Any, chunk: int) -> None:
    programs, rows, buffers, _ = shared
    kind, step, member, program = job
    count = len(buffers.counts)
    first = member * count + chunk * buffers.chunk
    end = min(first + buffers.chunk, (member + 1) * count)
    if kind & COPY:
        selection.copy_into_chunk(buffers, member * count, chunk)
    if kind & PROPAGATE:
        data = buffers.due if program else inputs.data[step]
        propagate(programs, program, buffers, scratch, first, end, data, inputs.noise[step])
    if kind & WEIGH:
        weighting.weigh_chunk(buffers, rows, scratch.sums, member, chunk)


@inlined
def wait_for(team: Any, line: int, least: int) -> bool:
    """Waits, on the first thread, until a line of the board has reached `least`. True if that took long.

    It keeps the processor as long as it can, since a busy machine would not give it back for milliseconds.
    """
    spins = 0
    while atomic_read(address(team.board[line])) < least:
        spins += 1
        if spins > team.patience and team.pause:
            call_plain(team.pause)
    return spins > team.patience


@inner
def _take_part(shared: Any, scratch: Any, thread: int, inputs: Any, number: int) -> None:
    team = shared[3]
    board, chunks, done = team.board, len(team.board) - CLAIMS, 0
    begin, end = thread * chunks // team.size, (thread + 1) * chunks // team.size
    for turn in range(chunks):
        chunk = begin + turn if turn < end - begin else (end - 1 - turn) % chunks
        claim = address(board[CLAIMS + chunk])
        if atomic_read(claim) < number and atomic_advance(claim, number):
            # The job stays on the board until this chunk is done.
            _work(
                shared, scratch, inputs, (board[JOB, 1], board[JOB, 2], board[JOB, 3], board[JOB, 4]), chunk
            )
            done += 1
    if done:
        atomic_add(address(board[DONE]), done)


@inner
def run_job(shared: Any, scratch: Any, inputs: Any, kind: int, step: int, member: int, program: int) -> None:
    """Does a job on every chunk of a filter. For the first thread."""
    team = shared[3]
    board, chunks = team.board, len(team.board) - CLAIMS
    if team.size == 1:
        for chunk in range(chunks):
            _work(shared, scratch, inputs, (kind, step, member, program), chunk)
        return
    board[JOB, 1], board[JOB, 2], board[JOB, 3], board[JOB, 4] = kind, step, member, program
    number = board[JOB, 0] + 1
    atomic_add(address(board[JOB]), 1)
    _take_part(shared, scratch, 0, inputs, number)
    # A helper that keeps losing its processor in mid-chunk costs more than it gives, and is sent away.
    board[JOB, 5] += wait_for(team, DONE, number * chunks)
    if board[JOB, 5] > 1 + number // _JOBS_TO_A_STALL:
        board[FINISHED, 0] = 1


@inner
def help_out(shared: Any, scratch: Any, thread: int, inputs: Any) -> None:
    team, number, spins = shared[3], 0, 0
    while not atomic_read(address(team.board[FINISHED])):
        latest, spins = atomic_read(address(team.board[JOB])), spins + 1
        if latest > number:
            number, spins = latest, 0
            _take_part(shared, scratch, thread, inputs, number)
        elif spins > _SPINS_BEFORE_PAUSING and team.pause:
            call_plain(team.pause)
