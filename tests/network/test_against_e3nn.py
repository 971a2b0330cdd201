"""Every way to compute the network gives plain e3nn's outputs and gradients."""

from functools import cache

import pytest
import torch
from networks import CUTOFF, SCALES, SHAPES, error_over_rms, random_network, random_system
from trajcast.network.architecture import Architecture, Scales
from trajcast.network.graph import build_graph
from trajcast.network.network import Network
from trajcast.network.operators import kernel_name
from trajcast.network.plain_e3nn import PlainE3nn

# Outputs, then gradients. The paper's MLPs are tabulated, and a table's gradient is less exact.
TOLERANCES = {torch.float64: (1e-7, 1e-6), torch.float32: (1e-4, 1e-3)}


def outputs_and_gradients(model, network, device="cpu"):
    # More atoms than one block, and no multiple of it.
    systems = [random_system(0), random_system(1, sites=(5, 3, 3))]
    outputs = model(build_graph(systems, CUTOFF, network.dtype).to(device)).cpu()
    outputs = outputs / torch.tensor([[SCALES.displacements[0]], [SCALES.velocities[0]]])
    direction = torch.linspace(-9, 9, outputs.numel(), dtype=torch.float64).sin().view_as(outputs)
    gradients = torch.autograd.grad((outputs * direction).sum(), list(network.parameters()))
    return outputs.detach(), [gradient.cpu() for gradient in gradients]


@cache
def oracle(shape):
    network = random_network(shape)
    return outputs_and_gradients(PlainE3nn(network), network)


def assert_matches_oracle(shape, dtype, backend, device="cpu"):
    network = random_network(shape, dtype, backend, tolerance=1e-8).to(device)
    outputs, gradients = outputs_and_gradients(network, network, device)
    expected_outputs, expected_gradients = oracle(shape)
    assert error_over_rms(outputs, expected_outputs) < TOLERANCES[dtype][0]
    for found, expected in zip(gradients, expected_gradients, strict=True):
        assert (found - expected).norm() < TOLERANCES[dtype][1] * expected.norm()


@pytest.mark.parametrize("dtype", TOLERANCES, ids=str)
@pytest.mark.parametrize("kernel", ["avx512", "avx2", "generic"])
@pytest.mark.parametrize("shape", SHAPES)
def test_simd_kernels(shape, kernel, dtype, monkeypatch):
    monkeypatch.setenv("TRAJCAST_KERNEL", kernel)
    try:
        assert kernel_name() == kernel
    except ValueError as error:
        pytest.skip(str(error))
    assert_matches_oracle(shape, dtype, "auto")


@pytest.mark.parametrize("backend", ["aten", "cuda-kernel"])
@pytest.mark.parametrize("shape", SHAPES)
def test_device_products_on_the_cpu(shape, backend):
    assert_matches_oracle(shape, torch.float64, backend)


@pytest.mark.parametrize("shape", ["default", "paper-lmax1"])
def test_cuequivariance(shape):
    pytest.importorskip("cuequivariance_torch")
    assert_matches_oracle(shape, torch.float64, "cuequivariance")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("dtype", TOLERANCES, ids=str)
@pytest.mark.parametrize("backend", ["auto", "aten"])
@pytest.mark.parametrize("shape", SHAPES)
def test_on_a_gpu(shape, backend, dtype):
    assert_matches_oracle(shape, dtype, backend, "cuda")


@pytest.mark.parametrize("backend", ["aten", "cuda-kernel"])
@pytest.mark.parametrize("shape", ["default", "paper-lmax1"])
def test_nothing_leaves_the_device(shape, backend):
    """Meta tensors hold no values, so a read on the host or a stray CPU tensor would raise."""
    network = random_network(shape, torch.float32, backend).to("meta")
    outputs = network(build_graph([random_system()], CUTOFF, torch.float32).to("meta"))
    outputs.sum().backward()
    assert outputs.is_meta and outputs.shape == (12, 2, 3)
    assert all(parameter.grad.is_meta for parameter in network.parameters())


def test_threads_do_not_change_the_result():
    network, before, results = random_network("default"), torch.get_num_threads(), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(outputs_and_gradients(network, network))
    torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=1e-11, atol=1e-11)


def test_paper_preset_has_the_published_size():
    scales = Scales(30.0, 0.035, [0.07, 0.07], [0.004, 0.004])
    network = Network(Architecture(preset="paper", cutoff=4.5), scales)
    assert sum(parameter.numel() for parameter in network.parameters()) == 2_258_856
