"""Writes tests/stored/nir: exports of Norse 1.1, Rockpool 3.1, Sinabs 3.1 and SpikingJelly 2.0.

Each file's network ran in its own library on the input "x" of spikes.npz, which has its output too.
"""

import sys
from pathlib import Path

import nir
import numpy as np
import torch
from torch import nn

FOLDER = Path(__file__).parent.parent / "stored" / "nir"


def each(value):
    return torch.full((6,), value)


def linear():
    layer = nn.Linear(8, 6)
    layer.weight.abs_().mul_(0.5)
    return layer


def norse(x):
    import norse.torch as peer

    cells = {
        "lif": peer.LIFCell(peer.LIFParameters(*map(each, (200.0, 100.0, 0.0, 1.0, 0.0)))),
        "box": peer.LIFBoxCell(peer.LIFBoxParameters(*map(each, (100.0, 0.0, 0.4, 0.0)))),
        "iaf": peer.IAFCell(peer.IAFParameters(each(1.0), each(0.0))),
    }
    for name, cell in cells.items():
        net, state, spikes = peer.SequentialState(linear(), cell), None, []
        for x_t in x:
            output, state = net(x_t, state)
            spikes.append(output)
        yield f"norse_{name}", peer.to_nir(net, x[0, :1]), torch.stack(spikes)


def sinabs(x):
    import sinabs.layers as peer
    from sinabs import reset_states
    from sinabs.activation import SingleSpike
    from sinabs.nir import to_nir

    options = {"batch_size": 1, "spike_fn": SingleSpike}
    cells = {
        "iaf": peer.IAFSqueeze(**options),
        "lif": peer.LIFSqueeze(tau_mem=each(10.0), spike_threshold=each(0.4), **options),
        "leak": peer.ExpLeakSqueeze(tau_mem=each(5.0), batch_size=1),
    }
    for name, cell in cells.items():
        net, spikes = nn.Sequential(linear(), cell), []
        for sample in x.unbind(1):
            reset_states(net)
            spikes.append(net(sample))
        yield f"sinabs_{name}", to_nir(net, x[:1, 0]), torch.stack(spikes, 1)


def spikingjelly(x):
    from spikingjelly.activation_based import functional, neuron, nir_exchange

    cells = {
        "if": neuron.IFNode(),
        "lif": neuron.LIFNode(v_threshold=0.4),
        "cuba": neuron.CUBALIFNode(),
    }
    for name, cell in cells.items():
        net = nn.Sequential(linear(), cell)
        spikes = torch.stack([net(x_t) for x_t in x])
        functional.reset_net(net)
        yield f"spikingjelly_{name}", nir_exchange.export_to_nir(net, x[0, :1]), spikes


def rockpool(x):
    from rockpool.nn.combinators import Sequential
    from rockpool.nn.modules import ExpSynTorch, LIFTorch, LinearTorch
    from rockpool.nn.modules.torch.nir import to_nir

    options = {"tau_mem": torch.linspace(0.01, 0.03, 6), "max_spikes_per_dt": 1, "dt": 0.002}
    cells = {
        "cuba": LIFTorch(6, tau_syn=each(0.008)[:, None], threshold=each(25.0), **options),
        "synapse": ExpSynTorch(6, tau=each(0.005)),
    }
    for name, cell in cells.items():
        net = Sequential(LinearTorch((8, 6), linear().weight.T.contiguous()), cell).to_torch()
        spikes = net(x.transpose(0, 1)).transpose(0, 1)
        yield f"rockpool_{name}", to_nir(net, x[:1, :1]), spikes


if __name__ == "__main__":  # its arguments name the libraries to record again
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    stored = FOLDER / "spikes.npz"
    arrays = dict(np.load(stored)) if stored.exists() else {}
    arrays["x"] = torch.rand(40, 2, 8) * 2
    FOLDER.mkdir(exist_ok=True)
    for peer in (norse, sinabs, spikingjelly, rockpool):
        if peer.__name__ in sys.argv[1:]:
            for name, graph, spikes in peer(arrays["x"]):
                arrays[name] = spikes
                nir.write(FOLDER / f"{name}.nir", graph)
    np.savez_compressed(stored, **arrays)
