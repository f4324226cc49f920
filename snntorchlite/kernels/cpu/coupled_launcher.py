"""Runs a scan with feedback on the CPU.

Each thread takes blocks of whole samples. At every time step it calls a feedback kernel, and then
the scan for that one step.
"""

from array import array
from functools import lru_cache

import torch
from numba import int64, uint8
from torch import Tensor

from ..compiler.feedback_coupling import FeedbackLoop
from ..compiler.scan import Buffers, Scan
from . import jit
from .feedback_kernels import WORD_BITS, Method, compile_feedback, pack_panels, pack_rows
from .intrinsics import (
    call_native,
    copy_bytes,
    flush_denormals,
    pointer,
    prefetch,
    restore_denormals,
)
from .job_descriptor import (
    CACHE_LINE_BYTES,
    EXTRA,
    FIELD_BYTES,
    FUNCTION,
    HEADER_FIELDS,
    SCAN_COUNT,
    STEPS,
    JobTemplate,
    begin_scan,
    ceil_div,
    claim_block,
    claim_scratch,
    end_scan,
    make_job_template,
    round_up,
    run_job,
    run_scan,
)
from .launcher import MIN_WORK_PER_THREAD
from .matrix_intrinsics import TILE_ROWS

# A block should be about this large, because its samples share the cost of each step's calls, and
# of reading the weights.
_BLOCK_NEURONS = 1024
_BLOCK_SAMPLES = 16

# The job's extra fields, which describe the feedback loop. An address is 0 if there is no tensor.
_FEEDBACK_KERNEL = 0
_WEIGHTS = 1
_WEIGHT_BYTES = 2  # for each neuron of each sample, or 0 if all samples share the weights
_SAMPLE_SIZE = 3  # in neurons
_ITEM_BYTES = 4
_INPUT_PORT = 5  # its number among the scan's ports
_OUTPUT_PORT = 6
_REVERSE = 7
_EXTERNAL = 8
_EXTERNAL_STRIDE = 9
_INITIAL_OUTPUT = 10
_SPIKE_BITS = 11
_SPIKE_BITS_STRIDE = 12
_WORKSPACE_BYTES = 13  # the feedback kernel's workspace is at the end of the thread's scratch


@jit.native(int64)
def _worker(job_address: int) -> None:
    """What each thread runs."""
    job = pointer(job_address, int64)
    previous_mode = flush_denormals()
    loop = pointer(job[EXTRA], int64)
    steps = job[STEPS]
    size = loop[_SAMPLE_SIZE]
    item_bytes = loop[_ITEM_BYTES]
    direction = -1 if loop[_REVERSE] else 1
    scratch, scratch_end = claim_scratch(job_address)
    table = pointer(scratch, int64)
    input_entry = 2 * loop[_INPUT_PORT]  # the table has an address and a stride for each port
    output_entry = 2 * loop[_OUTPUT_PORT]

    start, width = claim_block(job_address)
    while width > 0:
        scan = job_address + FIELD_BYTES * HEADER_FIELDS
        for _ in range(job[SCAN_COUNT] - 1):
            scan = run_scan(scan, scratch, start, width, steps)
        begin_scan(scan, scratch, start, width)
        previous = loop[_INITIAL_OUTPUT] + start * item_bytes if loop[_INITIAL_OUTPUT] else 0
        weights = loop[_WEIGHTS] + start * loop[_WEIGHT_BYTES]
        first_word = start // size * ((size + WORD_BITS - 1) // WORD_BITS)
        for step in range(steps):
            t = step if direction > 0 else steps - 1 - step
            source = loop[_EXTERNAL] + (t * loop[_EXTERNAL_STRIDE] + start) * item_bytes
            target = table[input_entry] + t * table[input_entry + 1] * item_bytes
            if previous:
                word = t * loop[_SPIKE_BITS_STRIDE] + first_word
                bits = loop[_SPIKE_BITS] + word * (WORD_BITS // 8) if loop[_SPIKE_BITS] else 0
                workspace = scratch_end - loop[_WORKSPACE_BYTES]
                call_native(
                    loop[_FEEDBACK_KERNEL],
                    (target, source, previous, width // size, size, weights, bits, workspace),
                )
            else:
                copy_bytes(target, source, width * item_bytes)
            to_next_step = direction * loop[_EXTERNAL_STRIDE] * item_bytes
            for offset in range(0, width * item_bytes, CACHE_LINE_BYTES):
                prefetch(pointer(source, uint8), to_next_step + offset)
            call_native(pointer(scan, int64)[FUNCTION], (scratch, step, step + 1, steps, width))
            previous = table[output_entry] + t * table[output_entry + 1] * item_bytes
        end_scan(scan, scratch, start, width)
        start, width = claim_block(job_address)
    restore_denormals(previous_mode)


def launch(scans: tuple[Scan, ...], buffers: Buffers, loop: FeedbackLoop) -> None:
    """Run the scans one after another. Only the last one has the feedback."""
    scan = scans[-1]
    external = loop.external
    steps = external.shape[0]
    size = external.shape[-1]
    item_bytes = external.dtype.itemsize
    method, weights = _choose_method(loop, scan.reverse)
    port_names = [port.name for port in scan.ports]
    # The "spikes" method lists a value and an int32 index for each neuron, and for the bias.
    workspace_bytes = round_up((item_bytes + 4) * (size + 1), CACHE_LINE_BYTES)
    values = [  # in the order of the fields above
        compile_feedback(method, external.dtype).address,
        weights.data_ptr(),
        item_bytes if loop.kind == "others" else 0,
        size,
        item_bytes,
        port_names.index(loop.input_port),
        port_names.index(loop.output_port),
        scan.reverse,
        external.data_ptr(),
        external.stride(0),
        0 if loop.initial_output is None else loop.initial_output.data_ptr(),
        0 if loop.spike_bits is None else loop.spike_bits.data_ptr(),
        0 if loop.spike_bits is None else loop.spike_bits.stride(0),
        workspace_bytes,
    ]
    fields = array("q", values)
    shape = steps, external.numel() // (steps * size), size
    threads = torch.get_num_threads()
    template = _plan_job(scans, tuple(buffers), shape, threads, loop.input_port, workspace_bytes)
    run_job(_worker, template, buffers, fields.buffer_info()[0])


def _choose_method(loop: FeedbackLoop, reverse: bool) -> tuple[Method, Tensor]:
    """Choose a feedback kernel, and lay the weights out for it."""
    if loop.kind == "others":
        return "others_transposed" if reverse else "others", loop.weight
    if reverse:
        return "dense", pack_panels(loop.weight, None)
    if loop.is_spikes:
        return "spikes", pack_rows(loop.weight.T, loop.bias)
    return "dense", pack_panels(loop.weight.T, loop.bias)


@lru_cache(maxsize=1024)
def _plan_job(
    scans: tuple[Scan, ...],
    buffer_names: tuple[str, ...],
    shape: tuple[int, int, int],
    threads: int,
    input_port: str,
    workspace_bytes: int,
) -> JobTemplate:
    """Split the samples into blocks of whole tiles, with the same number for each thread."""
    steps, samples, size = shape
    neurons = samples * size
    threads = max(1, min(threads, steps * neurons // MIN_WORK_PER_THREAD, samples))
    if size <= WORD_BITS:  # with so little work, threads that share a page mostly contend for it
        threads = max(1, min(threads, neurons // _BLOCK_NEURONS))
    samples_limit = max(_BLOCK_SAMPLES, round_up(_BLOCK_NEURONS // size, TILE_ROWS))
    blocks = round_up(ceil_div(samples, samples_limit), threads)
    block_samples = ceil_div(samples, blocks)
    if block_samples > TILE_ROWS:
        block_samples = round_up(block_samples, TILE_ROWS)
    block_size = block_samples * size
    return make_job_template(
        scans, buffer_names, steps, neurons, block_size, threads, input_port, workspace_bytes
    )
