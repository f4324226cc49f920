"""`low_memory` changes no result, and keeps less."""

import copy
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import prune
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import snntorchlite as snn
from snntorchlite.saved_tensors.bits import are_spikes, pack_bits, unpack_bits
from tests import routes, zoo

WIDTH = 16


def lif():
    return snn.LIF.from_decay(0.9, v_threshold=0.25)


def stack(block, depth=4):
    return snn.Sequential(*[layer for _ in range(depth) for layer in block()])


def dense(**options):
    return nn.Linear(WIDTH, WIDTH, **options)


def conv():
    return nn.Conv2d(4, 4, 3, padding=1)


def over_time(layer):
    layer.takes_sequence = True
    return layer


class Own(nn.Module):
    """A user's own `forward`, with a functional call and a sum in place."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(WIDTH, WIDTH) / 4)
        self.dense, self.lif = dense(), lif()

    def forward(self, x):
        current = self.dense(x.transpose(0, 1)).transpose(0, 1).contiguous()
        current += x @ self.weight
        return self.lif(0.5 * current)


VECTORS, FRAMES = (40, 8, WIDTH), (6, 4, 4, 8, 8)
SHRINKING = {
    "dense": (lambda: stack(lambda: [dense(), lif()]), VECTORS),
    "no bias": (lambda: stack(lambda: [dense(bias=False), lif()]), VECTORS),
    "batch norm": (lambda: stack(lambda: [dense(), nn.BatchNorm1d(WIDTH), lif()]), VECTORS),
    "eval": (lambda: stack(lambda: [dense(), nn.BatchNorm1d(WIDTH), lif()]).eval(), VECTORS),
    "dropout": (lambda: stack(lambda: [dense(), lif(), snn.Dropout(0.2)]), VECTORS),
    "recurrent": (lambda: stack(lambda: [dense(), snn.Recurrent(lif(), dense())]), VECTORS),
    "own forward": (lambda: stack(lambda: [Own()]), VECTORS),
    "added spikes": (lambda: stack(lambda: [snn.Residual(dense(), lif())]), VECTORS),
    "pruned": (
        lambda: stack(lambda: [prune.random_unstructured(dense(), "weight", 0.5), lif()]),
        VECTORS,
    ),
    "convolution": (
        lambda: stack(lambda: [conv(), nn.BatchNorm2d(4), lif(), nn.MaxPool2d(3, 1, 1)]),
        FRAMES,
    ),
}
OTHERS = {
    "analogue": (lambda: stack(lambda: [dense(), nn.ReLU(inplace=True), dense(), lif()]), VECTORS),
    "added currents": (lambda: stack(lambda: [snn.Residual(lif(), dense())], 8), VECTORS),
    "torch's dropout": (lambda: stack(lambda: [dense(), nn.Dropout(), lif()], 2), VECTORS),
    "layer norm": (lambda: stack(lambda: [dense(), nn.LayerNorm(WIDTH), lif()], 2), VECTORS),
    "shrinking": (lambda: stack(lambda: [conv(), lif(), nn.AvgPool2d(2)], 3), FRAMES),
    "GRU": (lambda: stack(lambda: [over_time(nn.GRU(WIDTH, WIDTH)), lif()], 1), VECTORS),
    "one step": (lambda: stack(lambda: [dense(), nn.BatchNorm1d(WIDTH), lif()]), (1, 3, WIDTH)),
}


def every(networks):
    return pytest.mark.parametrize(("build", "shape"), networks.values(), ids=networks)


def spikes(shape):
    return (torch.rand(shape) < 0.2).float()


def training_step(build, x, is_low, autocast=False):
    """All that a step leaves behind: the output, the gradients and batch norm's statistics."""
    torch.manual_seed(3)
    net = build()
    with torch.autocast("cpu", enabled=autocast), snn.low_memory(is_low):
        output = net(x)
        loss = (output * torch.randn(output.shape)).sum()
    loss.backward()
    return output, [p.grad for p in net.parameters()], list(net.buffers())


def assert_changes_nothing(build, x, **options):
    expected = training_step(build, x, False, **options)
    assert any(grad is not None and grad.any() for grad in expected[1])
    torch.testing.assert_close(training_step(build, x, True, **options), expected, rtol=0, atol=0)


class LivingStorages(TorchDispatchMode):
    """Watches every storage that torch's operations return."""

    allows_fast_paths = True

    def __init__(self):
        super().__init__()
        self.storages = weakref.WeakSet()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        results = operator(*args, **(kwargs or {}))
        for result in results if isinstance(results, tuple) else [results]:
            if isinstance(result, torch.Tensor) and not result.is_meta:
                self.storages.add(result.untyped_storage())
        return results

    def total_bytes(self):
        return sum(storage.nbytes() for storage in self.storages)


def bytes_kept(net, x, is_low, autocast=False):
    net(x)
    with (
        LivingStorages() as living,
        torch.autocast("cpu", enabled=autocast),
        snn.low_memory(is_low),
    ):
        loss = net(x.clone()).sum()
    assert loss.requires_grad
    return living.total_bytes()


@every(SHRINKING | OTHERS)
def test_the_gradients_are_the_same_to_the_bit(build, shape):
    assert_changes_nothing(build, spikes(shape))


@every(SHRINKING)
def test_far_less_is_kept(build, shape):
    net, x = build(), spikes(shape)
    assert bytes_kept(net, x, True) < bytes_kept(net, x, False) / 5


@every({name: SHRINKING[name] for name in ("batch norm", "convolution")})
def test_autocast(build, shape):
    net, x = build(), spikes(shape)
    assert_changes_nothing(build, x, autocast=True)
    assert bytes_kept(net, x, True, autocast=True) < bytes_kept(net, x, False, autocast=True) / 3


@pytest.mark.triton
@every({name: SHRINKING[name] for name in ("batch norm", "recurrent")})
def test_the_cuda_kernels(build, shape, interpreted):
    assert_changes_nothing(build, spikes((16, 4, WIDTH)))
    assert interpreted


@pytest.mark.filterwarnings("ignore:.*Triton is not installed")
@every({name: SHRINKING[name] for name in ("batch norm", "recurrent")})
def test_the_cuda_route_keeps_less_and_reads_no_values(build, shape, monkeypatch):
    routes.without_triton(monkeypatch)
    monkeypatch.delattr("snntorchlite.saved_tensors.recorder.are_spikes")
    net, x = build(), spikes(shape)
    assert_changes_nothing(build, x)
    assert bytes_kept(net, x, True) < bytes_kept(net, x, False) / 3


@zoo.every()
def test_every_module_on_the_reference_loop(case):
    def build():
        return snn.Sequential(nn.Linear(5, 5), case.build(), nn.Linear(5, 5))

    with snn.backend("reference"):
        assert_changes_nothing(build, case.input(6, 8))


@pytest.mark.slow
def test_the_event_driven_stand_ins_still_run_and_are_repeated():
    def build():
        def block(channels):
            return [nn.Conv2d(channels, 16, 3, padding=1), nn.BatchNorm2d(16), nn.MaxPool2d(2)]

        return snn.Sequential(*block(16), snn.LIF.from_decay(0.9, v_threshold=2.0), *block(16))

    net, x = build(), spikes((4, 16, 16, 32, 32))
    assert_changes_nothing(build, x)
    with snn.low_memory():
        output = net[:1](x)
    node, names = output.grad_fn, []
    while node is not None:
        names.append(node.name())
        node = node.next_functions[0][0]
    assert "_EventConvolutionBackward" in names


def test_a_graph_can_be_used_twice_and_inside_the_block():
    net, x = stack(lambda: [dense(), nn.BatchNorm1d(WIDTH), lif()]), spikes(VECTORS)
    expected = torch.autograd.grad(net(x).sum(), net.parameters())
    with snn.low_memory(), snn.low_memory():
        loss = net(x).sum()
        inside = torch.autograd.grad(loss, net.parameters(), retain_graph=True)
    torch.testing.assert_close(inside, expected, rtol=0, atol=0)
    torch.testing.assert_close(torch.autograd.grad(loss, net.parameters()), inside, rtol=0, atol=0)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_inside_the_block(reentrant):
    class Checkpointed(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = stack(lambda: [dense(), lif()], 2)

        def forward(self, x):
            return checkpoint(self.inner, x, use_reentrant=reentrant)

    assert_changes_nothing(lambda: snn.Sequential(dense(), Checkpointed()), spikes(VECTORS))


def test_a_block_inside_a_checkpoint_inside_a_block():
    net, x = stack(lambda: [dense(), lif()], 2), spikes(VECTORS)
    expected = torch.autograd.grad(net(x).sum(), net.parameters())
    with snn.low_memory():
        loss = checkpoint(snn.low_memory()(net.forward), x, use_reentrant=False).sum()
    torch.testing.assert_close(torch.autograd.grad(loss, net.parameters()), expected)


def test_weights_that_are_swapped_for_the_forward_pass():
    class BinaryConnect(nn.Conv2d):
        def forward(self, x):
            real = self.weight.data
            self.weight.data = 0.2 * real.sign()
            output = super().forward(x)
            self.weight.data = real
            return output

    assert_changes_nothing(
        lambda: stack(lambda: [BinaryConnect(4, 4, 3, padding=1), lif()]), spikes(FRAMES)
    )


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.14", reason="its dispatch modes share a global flag")
def test_blocks_that_overlap_in_two_threads_leave_compilation_on():
    compiled = torch.compile(lambda x: x + torch.compiler.is_compiling(), backend="eager")
    first, second = snn.low_memory(), snn.low_memory()
    with ThreadPoolExecutor(1) as other_thread:
        with first:
            other_thread.submit(second.__enter__).result()
        other_thread.submit(second.__exit__, None, None, None).result()
    assert compiled(torch.zeros(())) == 1
    torch.compiler.reset()


def test_changes_that_torch_allows_after_the_forward_pass_do_no_harm():
    """The first layer saves neither its weight nor its bias, nor the array behind its input."""
    net, array = stack(lambda: [dense(), lif()], 2), spikes(VECTORS).bool().numpy()
    usual = copy.deepcopy(net)
    usual(torch.from_numpy(array).float()).sum().backward()
    with snn.low_memory():
        loss = net(torch.from_numpy(array).float()).sum()
    array[:] = False
    with torch.no_grad():
        net[0].weight.zero_()
        net[2].bias.zero_()
    loss.backward()
    assert torch.equal(net[0].weight.grad, usual[0].weight.grad)


@pytest.mark.parametrize("how", ["torch", "data", "unseen"])
def test_a_tensor_that_changes_in_place_is_not_taken_for_its_old_self(how):
    class Doubled(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            x.detach().numpy()[:] *= 2  # as a user's own kernel would
            ctx.mark_dirty(x)
            return x

        @staticmethod
        def backward(ctx, grad):
            return 2 * grad

    class Changing(nn.Module):
        def forward(self, x):
            x = x + 0
            if how == "data":
                x.data.clamp_(max=0.2)
                return x
            return x.clamp_(max=0.2) if how == "torch" else Doubled.apply(x)

    assert_changes_nothing(lambda: stack(lambda: [dense(), Changing(), lif()]), spikes(VECTORS))


def test_a_step_of_the_optimiser_before_the_backward_pass_is_still_an_error():
    net = stack(lambda: [dense(), lif()])
    with snn.low_memory():
        loss = net(spikes(VECTORS)).sum()
    with torch.no_grad():
        net[2].weight.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_a_whole_training_loop_in_one_block_leaks_nothing():
    net, sizes = stack(lambda: [dense(), nn.Tanh(), snn.Recurrent(lif(), dense())]), []
    gc.disable()
    try:
        with LivingStorages() as living, snn.low_memory():
            for _ in range(4):
                net(torch.rand(VECTORS)).sum().backward()
                net(torch.rand(VECTORS))  # a graph that is never used
                sizes.append(living.total_bytes())
    finally:
        gc.enable()
    assert sizes[-1] == sizes[1]


def test_it_combines_with_eligibility_traces():
    class Online(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = stack(lambda: [dense(), snn.Recurrent(lif(), dense())], 2)

        def forward(self, x):
            state = snn.run(self.net, x, eligibility=True).state
            return snn.run(self.net, x, state, eligibility=True).spikes

    assert_changes_nothing(Online, spikes(VECTORS))


def test_a_model_as_the_argument_is_explained():
    with pytest.raises(TypeError, match="around the forward pass"):
        snn.low_memory(dense())


@pytest.mark.slow
@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_compiled_model_stays_correct(fullgraph):
    net, x = stack(lambda: [dense(), lif()], 2), spikes(VECTORS)
    expected = torch.autograd.grad(net(x).sum(), net.parameters())
    compiled = torch.compile(net, fullgraph=fullgraph, backend="aot_eager")
    for is_low in (True, False, True):
        with snn.low_memory(is_low):
            loss = compiled(x).sum()
        torch.testing.assert_close(torch.autograd.grad(loss, net.parameters()), expected)
    torch.compiler.reset()


@pytest.mark.slow
def test_a_block_inside_compiled_code_warns():
    net, x = stack(lambda: [dense(), lif()], 1), spikes(VECTORS)

    @torch.compile(backend="eager")
    def forward(x):
        with snn.low_memory():
            return net(x)

    with pytest.warns(UserWarning, match="no effect inside torch.compile"):
        assert torch.equal(forward(x), net(x))
    torch.compiler.reset()


@given(
    st.lists(st.booleans(), min_size=1, max_size=300),
    st.sampled_from([torch.float64, torch.float32, torch.float16, torch.bfloat16]),
)
def test_bits_hold_any_spikes(flags, dtype):
    values = torch.tensor(flags, dtype=dtype)
    packed = pack_bits(values)
    assert len(packed) == (len(flags) + 7) // 8
    assert torch.equal(unpack_bits(packed, len(flags), dtype), values)
    assert are_spikes(values)
    for other in (0.5, 2.0, -1.0, torch.nan):
        values[-1] = other
        assert not are_spikes(values)
