"""Turns a neuron's `step` into loops over time, from which code for any device is generated.

1. `step_tracer` calls the step once and records its torch calls on a `call_tape`.
2. `lowering` replays the tape to build a `graph` of the primitives in `supported_ops`.
3. `scan` makes the loop of the forward pass from that graph, and `backward_scans` makes the
   loops of the backward pass.

`feedback_coupling` describes feedback within a layer. `parameter_replay` is used only under
`torch.compile`.
"""
