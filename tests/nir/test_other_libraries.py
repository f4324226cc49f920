"""Files that other libraries wrote, against what those libraries computed."""

import numpy as np
import pytest
import torch

import snntorchlite as snn
from tests.nir.record_peers import FOLDER

nir = pytest.importorskip("nir")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.nir")), ids=lambda file: file.stem)
def test_real_exports_give_their_librarys_spikes(file):
    arrays, source = np.load(FOLDER / "spikes.npz"), file.stem.partition("_")[0]
    x, expected = (torch.from_numpy(arrays[name]) for name in ("x", file.stem))
    assert expected.std() > 0
    least = {"reset": "subtract"} if file.stem == "sinabs_iaf" else {}
    for options in [{"source": source}] + [least] * (
        file.stem not in ("sinabs_lif", "sinabs_leak")
    ):
        torch.testing.assert_close(snn.nir.from_nir(file, **options)(x), expected)


@pytest.mark.parametrize("dt", [1.0, 0.001])
def test_norses_step_may_be_given_as_it_was_or_as_the_file_has_it(dt):
    arrays = np.load(FOLDER / "spikes.npz")
    spikes = snn.nir.from_nir(FOLDER / "norse_lif.nir", dt)(torch.from_numpy(arrays["x"]))
    assert np.array_equal(spikes.detach(), arrays["norse_lif"])


def test_a_file_that_may_be_norses_says_so():
    ones = np.ones(2)
    graph = nir.NIRGraph.from_list(nir.CubaLIF(ones / 200, ones / 100, ones, 0 * ones, ones))
    with pytest.warns(UserWarning, match='source="norse"'):
        snn.nir.from_nir(graph)
    snn.nir.from_nir(graph, source="nir")


@pytest.fixture(scope="module")
def paper(external):
    return external / "files" / "nir"


@pytest.mark.parametrize(("recording", "error"), [("lif_norse", 1e-6), ("lif_exact", 0.01)])
def test_the_papers_lif(recording, error, paper):
    x, v, spikes = torch.tensor(np.loadtxt(paper / f"{recording}.csv", delimiter=",")).float().T
    out = snn.nir.from_nir(nir.read(paper / "lif_norse.nir")).run(x[:, None, None], record="1.v")
    assert torch.equal(out.spikes.flatten(), spikes)
    assert (out.traces["1.v"].flatten() - v).abs().max() < error


def test_the_papers_lif_from_rockpool(paper):
    x, v, spikes = torch.tensor(np.loadtxt(paper / "lif_rockpool.csv", delimiter=",")).float().T
    out = snn.nir.from_nir(paper / "lif_rockpool.nir").run(x[:, None, None], record="1.v")
    assert torch.equal(out.spikes.flatten(), spikes)
    assert (out.traces["1.v"].flatten() - v).abs().max() < 1e-6


def test_no_decay_of_snntorchs_is_taken_for_rockpools():
    for beta in [*np.arange(1, 100) / 100, 0.995, 0.999, 0.9999, 0.99999]:
        tau = np.array([1e-4 / (1 - beta)], np.float32)
        node = nir.LIF(tau, tau / 1e-4, 0 * tau, tau / tau)
        assert snn.nir.from_nir(nir.NIRGraph.from_list(node), 0.1)[0].reset == "value"


@pytest.mark.parametrize(
    ("name", "reset", "equal_steps"),
    [("bias_zero", None, 256), ("noBias_subtract", "subtract", 135)],
)
def test_the_papers_braille_networks(name, reset, equal_steps, paper):
    x = torch.from_numpy(np.load(paper / "braille_test_sample0_input.npy")).float()[:, None]
    expected = torch.from_numpy(np.load(paper / f"snntorch_activity_noDelay_{name}.npy"))
    net = snn.nir.from_nir(nir.read(paper / f"braille_noDelay_{name}.nir"), reset=reset)
    spikes = net[:2](x)[:, 0]
    assert torch.equal(spikes[:equal_steps], expected[:equal_steps])
    assert (spikes.sum() - expected.sum()).abs() <= 2


@pytest.mark.parametrize("name", ["norse_lif", "sinabs_iaf"])
def test_files_that_fail_the_type_check(name, paper):
    assert snn.nir.from_nir(paper / f"{name}.nir")(torch.rand(50, 3, 20) * 4).any()


@pytest.mark.accuracy
@torch.no_grad()
def test_the_papers_cnn(paper, external):
    net, right = snn.nir.from_nir(nir.read(paper / "cnn_sinabs.nir")), 0
    for file in (external / "data" / "NMNIST-1100" / "Test").glob("*/*"):
        x, y, high, middle, low = torch.from_numpy(np.fromfile(file, np.uint8)).view(-1, 5).long().T
        steps = ((high & 127) << 16 | middle << 8 | low) // 1000
        frames = torch.zeros(int(steps.max()) + 1, 2, 34, 34)
        frames.index_put_((steps, high >> 7, y, x), torch.tensor(1.0), accumulate=True)
        right += net(frames[:, None]).sum(0).argmax() == int(file.parent.name)
    assert right >= 97
