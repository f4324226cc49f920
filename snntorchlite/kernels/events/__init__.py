"""Hand-written, event-driven CPU kernels, whose synaptic work is proportional to the spike count.

They contain no neuron equations: `neuron_stepper` lets them call the code generated from a `step`.

Three habits of the numba code here are for speed. An index is cast to `np.uint64` so that numba
leaves out its handling of negative indices. A list is filled without a branch, by always writing
the next item and advancing the count only if the item belongs there; such a list needs one spare
slot. And a parameter annotated `Any` is a raw pointer or a numba scalar.
"""
