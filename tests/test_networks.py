import torch
from torch.nn import functional as F

from pyro_clpf.networks import MLP


def test_chunked_network_has_the_values_and_gradients_of_the_plain_one():
    net = MLP(3, (64, 64), 2, shortcut=True).double()
    inputs = torch.randn(7, 1000, 3, dtype=torch.float64, requires_grad=True)
    plain = net.output(F.silu(net.hidden[1](F.silu(net.hidden[0](inputs))))) + net.shortcut(inputs)
    results = [(y, torch.autograd.grad(y.sin().sum(), [inputs, *net.parameters()])) for y in (net(inputs), plain)]
    torch.testing.assert_close(*results)
