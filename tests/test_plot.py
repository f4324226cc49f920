import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import snntorchlite as snn

VALUES = torch.rand(12, 5, 5, requires_grad=True)
PLOTS = {
    "accuracy_over_steps": (snn.ConversionReport({}, *torch.rand(2, 8), None, None),),
    "raster": (VALUES.round(),),
    "event_raster": (torch.tensor([1]), torch.tensor([0]), (5, 200)),
    "voltage": (VALUES,),
    "pixel_response": (VALUES, VALUES),
    "heat_maps": (VALUES,),
    "weights": (VALUES.bfloat16(),),
    "stdp_window": (snn.STDP(torch.nn.Linear(1, 1)),),
    "izhikevich_patterns": (),
}


@pytest.mark.parametrize("name", snn.plot.__all__)
def test_each_draws_on_the_given_axes_or_its_own(name):
    draw, ax = getattr(snn.plot, name), Figure().subplots()
    assert draw(*PLOTS[name], ax=ax) is ax
    assert draw(*PLOTS[name]).has_data()
    pyplot.close("all")


@pytest.mark.parametrize("shape", [(40, 1), (40,), (40, 1, 7)])
def test_a_rasters_axes_span_the_whole_run(shape):
    spikes = torch.zeros(shape)
    ax = snn.plot.raster(spikes, dt=0.5, ax=Figure().subplots())
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 20), (-0.5, spikes[0].numel() - 0.5))
    spikes.view(40, -1)[6, -1] = 1
    assert snn.plot.raster(spikes, dt=0.5, ax=ax).lines[1].get_xydata().tolist() == [
        [3, spikes[0].numel() - 1]
    ]


def test_maps_are_tiled_in_reading_order():
    sheet = snn.plot.heat_maps(VALUES, ax=Figure().subplots()).images[0].get_array()
    assert sheet.shape == (17, 23)
    assert sheet[6:11, 12:17].tolist() == VALUES[6].tolist()
