"""A model's gradients from chunks with eligibility traces, and from plain backpropagation."""

import torch

import snntorchlite as snn


def loss_weights(output):
    generator = torch.Generator().manual_seed(1)
    return torch.randn(output.shape, generator=generator, dtype=torch.float64).to(output)


def gradients_of(model):
    learned = {name: p for name, p in model.named_parameters() if p.requires_grad}
    found = {name: torch.zeros_like(p) if p.grad is None else p.grad for name, p in learned.items()}
    model.zero_grad()
    return found


def backpropagated(model, x):
    """The output, and the gradients of a random linear loss on it, by the reference loop."""
    torch.manual_seed(2)
    with snn.backend("reference"):
        output = model(x)
        (output * loss_weights(output)).sum().backward()
    return output.detach(), gradients_of(model)


def online(model, x, chunk_steps, output_like, **options):
    """The same from chunks. `chunk_steps` is one length, or a list of them."""
    torch.manual_seed(2)
    state, outputs = None, []
    weights = loss_weights(output_like).split(chunk_steps)
    for chunk, weight in zip(x.split(chunk_steps), weights, strict=True):
        output, state, _ = snn.run(model, chunk, state, eligibility=True, **options)
        if output.requires_grad:
            (output * weight).sum().backward()
        state = snn.detach(state)
        outputs.append(output.detach())
    return torch.cat(outputs), gradients_of(model)


def assert_online_is_exact(model, x, chunk_steps, tolerance=1e-8, **options):
    expected = backpropagated(model, x)
    assert any(gradient.any() for gradient in expected[1].values())
    found = online(model, x, chunk_steps, expected[0], **options)
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
