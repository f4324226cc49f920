"""Runs the cortex that FOLDER/network.npz describes in Brian2, for the cortex benchmark."""

import json
import statistics
import sys

import brian2 as b2
import numpy as np

HALF_STEPS = """
current = arrived + sigma * randn()
arrived = 0
v += 0.5 * (0.04 * v * v + 5 * v + 140 - u + current)
v += 0.5 * (0.04 * v * v + 5 * v + 140 - u + current)
u += a * (b * v - u)
"""


def run(folder: str, threads: int) -> tuple[float, float]:
    """Median seconds of the simulation alone, and the mean rate."""
    saved = np.load(f"{folder}/network.npz")
    b2.set_device("cpp_standalone", build_on_run=False)
    b2.device.reinit()
    b2.device.activate(build_on_run=False)
    b2.prefs.devices.cpp_standalone.openmp_threads = threads
    b2.prefs.core.default_float_dtype = np.float32
    b2.defaultclock.dt = b2.ms
    constants = "a", "b", "c", "d", "sigma"
    variables = ["v : 1", "u : 1", "arrived : 1", *(f"{name} : 1 (constant)" for name in constants)]
    group = b2.NeuronGroup(
        len(saved["a"]), "\n".join(variables), threshold="v >= 30", reset="v = c; u += d"
    )
    group.set_states({name: saved[name] for name in constants} | {"v": -65, "u": -65 * saved["b"]})
    group.run_regularly(HALF_STEPS, when="groups")
    synapses = b2.Synapses(group, group, "w : 1", on_pre="arrived_post += w")
    synapses.connect(i=saved["source"], j=saved["target"])
    synapses.w = saved["w"]
    spikes = b2.SpikeMonitor(group)
    b2.Network(group, synapses, spikes).run(10 * b2.second)
    b2.device.build(directory=f"{folder}/threads{threads}", run=False)
    times = []
    for _ in range(3):
        b2.device.run(with_output=False)
        times.append(b2.device._last_run_time)
    return statistics.median(times), int(spikes.num_spikes) / len(group) / 10


if __name__ == "__main__":
    runs = {"without OpenMP": run(sys.argv[1], 0), "on 2 threads": run(sys.argv[1], 2)}
    seconds = {name: result[0] for name, result in runs.items()}
    print(json.dumps({"seconds": seconds, "rate": runs["on 2 threads"][1]}))
