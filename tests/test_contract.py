"""What holds for every module that steps through time."""

import copy
import gc
import io
import pickle
import weakref

import pytest
import torch
from torch.testing import assert_close

import snntorchlite as snn
from tests.zoo import WIDTH, Skipping, assert_fused_matches, every


@every(lambda case: case.fuses)
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_kernels_match_the_reference_loop(case, device, route):
    module = case.build().to(device)
    state = module.run(case.input(3, 67).to(device)).state
    x, fast = case.input(13, 67).to(device), "auto" if route == "no-triton" else "fused"
    assert_fused_matches(module, x, state, list(state), fast=fast)


@every()
def test_it_responds_to_the_test_input(case):
    assert case.build()(case.input(13, 8)).float().std() > 0


@every()
def test_optimiser_steps_and_batch_sizes_need_no_reset(case):
    net = torch.nn.Sequential(torch.nn.Linear(WIDTH, WIDTH), case.build())
    optimiser = torch.optim.SGD(net.parameters(), lr=1e-3)
    for batch in (64, 17, 1, 64):
        optimiser.zero_grad()
        net(case.input(6, batch)).mean().backward()
        optimiser.step()
        assert net[0].weight.grad.isfinite().all()


@every()
def test_a_sample_does_not_depend_on_its_batch(case):
    module, x = case.build(), case.input(20, 17)
    assert_close(module(x)[:, 3:4], module(x[:, 3:4]))


@every()
def test_pieces_and_single_steps_equal_the_whole(case):
    module, x = case.build(), case.input(20, 3).requires_grad_()
    whole, state, pieces = module.run(x), None, []
    for piece in x.split([7, 0, 1, 12]):
        spikes, state, _ = module.run(piece, state)
        state = snn.detach(state)
        pieces.append(spikes)
    assert_close((torch.cat(pieces), state), (whole.spikes, whole.state))
    assert not any(value.requires_grad for value in state.values())
    state = module.initial_state(x[0])
    for x_t, expected in zip(x, whole.spikes, strict=True):
        spikes, state = module.step(x_t, state)
        assert_close(spikes, expected, rtol=1e-4, atol=1e-4)


@every(lambda case: case.build().initial_state(case.input(1)))
def test_state_that_would_broadcast_is_refused(case):
    module = case.build()
    state = module.run(case.input(2, 1)).state
    with pytest.raises(ValueError, match=r"\[1, 5.*\[4, 5"):
        module.run(case.input(2, 4), state)


@every()
def test_odd_inputs_work_and_stay_unchanged(case):
    module = case.build()
    inputs = [
        case.input(4, 9).transpose(0, 1),
        case.input(9, 8)[:, ::2],
        case.input(1, 4).expand(9, 4, WIDTH),
        case.input(9, 1).expand(9, 4, WIDTH),
        case.input(0, 4),
        case.input(1, 4),
        case.input(9, 0),
    ]
    for x in inputs:
        original = x.clone(memory_format=torch.contiguous_format)
        state = module.initial_state(original.sum(0))
        kept = copy.deepcopy(state)
        output = module.run(x, state).spikes
        assert output.shape == x.shape
        assert_close(output, module(original))
        assert_close((x, state), (original, kept), rtol=0, atol=0)


def exact_in_half_precision(case):
    """A module and its input. With weights, both are on a grid, so that rounding moves no spike."""
    module, x = case.build(), case.input(12, 3)
    for layer in module.modules():
        if isinstance(layer, torch.nn.Linear):
            for tensor in (x, *layer.parameters()):
                tensor.data = (tensor.data * 32).round() / 32
    return module, x


@every()
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16], ids=str)
def test_dtypes_come_back_and_half_precision_is_integrated_in_float32(case, dtype):
    working = torch.float64 if dtype == torch.float64 else torch.float32
    module, x = exact_in_half_precision(case)
    module, x = module.to(dtype), x.to(dtype)
    out = module.run(x)
    with snn.backend("reference"):
        expected = module.to(working).run(x.to(working))
    assert out.spikes.dtype == dtype
    assert_close(out.spikes, expected.spikes.to(dtype))
    has_layers = any(isinstance(part, torch.nn.Linear) for part in module.modules())
    tolerance = 1e-2 if has_layers else 1e-4  # their products are in half precision
    assert_close(out.state, expected.state, rtol=tolerance, atol=tolerance)


@every()
def test_autocast_keeps_the_state_in_float32(case):
    module, x = case.build(), case.input(12, 3, dtype=torch.bfloat16)
    with torch.autocast("cpu", torch.bfloat16):
        state = module.run(x).state
    assert not {value.dtype for value in state.values()} & {torch.bfloat16, torch.float16}


@every()
def test_to_leaves_no_tensor_behind(case):
    module = case.build().to("meta")
    assert module(case.input(3, 2).to("meta")).is_meta
    for part in module.modules():
        assert not any(isinstance(value, torch.Tensor) for value in vars(part).values())


@every()
def test_fake_cuda_tensors_stay_on_the_device_and_are_never_read(case, fake_cuda):
    with fake_cuda, torch.no_grad():
        with torch.device("cuda"):
            module, x = case.build(), torch.rand(3, 2, WIDTH)
        out = module.run(x, module.run(x).state)
    assert {tensor.device.type for tensor in (out.spikes, *out.state.values())} == {"cuda"}


@every(lambda case: case.other)
def test_a_strict_load_reproduces_the_saved_module(case):
    saved, other, x = case.build(), case.other(), case.input(15, 3)
    before = copy.deepcopy(saved.state_dict())
    expected = saved(x)
    assert_close(saved.state_dict(), before)
    with snn.backend("reference"):
        assert not torch.equal(other(x), expected)
    other.load_state_dict(saved.state_dict())
    assert torch.equal(other(x), expected)


@every()
def test_copies_work_before_and_after_a_pass_and_the_module_is_freed(case):
    module, x = case.build(), case.input(8, 3)
    for _ in range(2):
        file = io.BytesIO()
        torch.save(module, file)
        file.seek(0)
        copies = [
            copy.deepcopy(module),
            pickle.loads(pickle.dumps(module)),
            torch.load(file, weights_only=False),
        ]
        expected = module(x)
        assert all(torch.equal(duplicate.eval()(x), expected) for duplicate in copies)
    reference = weakref.ref(module)
    del module
    gc.collect()
    assert reference() is None


@every()
@pytest.mark.slow
def test_compile_and_export_agree_with_eager(case):
    module, x = case.build(), case.input(3, 2).mul(2).requires_grad_()
    torch.compiler.reset()
    expected = module(x)
    (gradient,) = torch.autograd.grad(expected.sum(), x)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    for program in (compiled, torch.export.export(module, (x,)).module()):
        output = program(x)
        assert_close(
            (output, *torch.autograd.grad(output.sum(), x)),
            (expected, gradient),
            rtol=1e-4,
            atol=1e-4,
        )


@every()
@pytest.mark.filterwarnings("ignore::snntorchlite.SlowPathWarning")
def test_function_transforms_agree_with_eager(case):
    module, x = case.build(), case.input(4, 2)
    close = {"rtol": 1e-4, "atol": 1e-4}
    jacobian = torch.autograd.functional.jacobian(module, x)
    assert_close(torch.func.jacrev(module)(x), jacobian, **close)
    assert_close(torch.func.grad(lambda x: module(x).sum())(x), jacobian.sum((0, 1, 2)), **close)
    batches = case.input(3, 4, 2)
    assert_close(torch.vmap(module)(batches), torch.stack([module(b) for b in batches]), **close)


@every()
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.bool], ids=str)
def test_step_starts_from_rest_and_takes_what_run_takes(case, dtype):
    module, x = exact_in_half_precision(case)
    module, x = (module, x > x.mean()) if dtype == torch.bool else (module.to(dtype), x.to(dtype))
    with snn.backend("reference"):
        whole = module.run(x)
    for state in (None, module.initial_state(x[0])):
        for x_t, expected in zip(x, whole.spikes, strict=True):
            output, state = module.step(x_t, state)
            assert_close(output, expected)
        assert_close(state, whole.state, rtol=1e-2, atol=1e-2)


@every(lambda case: case.build().initial_state(case.input(1)))
@pytest.mark.filterwarnings("error::UserWarning")
def test_step_names_both_shapes_for_another_batchs_state(case):
    module = case.build()
    with pytest.raises((UserWarning, ValueError), match=r"\[1, 5.*\[4, 5"):
        module.step(case.input(4), module.initial_state(case.input(1)))


@every()
def test_it_streams_and_is_recorded_inside_a_users_module(case):
    net, x = torch.nn.Sequential(torch.nn.Identity(), case.build()), case.input(20, 3)
    alone = net[1].run(x, record=list(net[1].initial_state(x[0])))
    names = ["1", *(f"1.{name}" for name in alone.state)]
    first = snn.run(net, x[:7], record=names)
    second = snn.run(net, x[7:], first.state, names)
    traces = [torch.cat([first.traces[name], second.traces[name]]) for name in names]
    assert_close(traces, [alone.spikes, *alone.traces.values()])
    assert_close(list(second.state.values()), list(alone.state.values()))


@every(lambda case: not isinstance(case.build(), snn.Dropout | snn.Residual | Skipping))
def test_the_output_is_a_tensor_like_any_other(case):
    module = case.build()
    x = case.input(20, 4, 170).transpose(1, 2).contiguous().transpose(1, 2)  # past the pool's least
    with torch.no_grad():
        output = module(x)
        assert_close(output.view(20, -1), module(x.contiguous()).flatten(1))
    assert torch.ones(2 * output.numel(), out=output.resize_(0)).all()


@every()
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
def test_a_jit_trace_saves_and_serves_other_input(case):
    net = snn.Sequential(snn.EventLinear(WIDTH, WIDTH), case.build())
    traced = torch.jit.trace(net, torch.zeros(1, 2, WIDTH).expand(3, 2, WIDTH))
    torch.jit.save(traced, io.BytesIO())
    x = case.input(3, 2) * 3
    assert_close(traced(x), net(x), rtol=1e-4, atol=1e-4)
