"""The tensor product through cuequivariance-torch, an optional back end for training."""

from typing import Any

import torch
from torch import Tensor, nn

from trajcast.errors import TrajCastError
from trajcast.network.products import Edges, Harmonics, coupling, receivers_of, spline_terms

try:
    import cuequivariance as cue
    import cuequivariance_torch as cuet
except ImportError as error:
    raise TrajCastError(
        f"the cuequivariance back end is not installed ({error}); pip install "
        "cuequivariance-torch, and on a GPU the cuequivariance-ops-torch package for your CUDA"
    ) from error


class CuEquivarianceProduct(nn.Module):
    """The interface of products.py. Our own coefficients go in, so no convention can differ."""

    def __init__(self, paths: list[list[int]], extent: float, dtype: torch.dtype) -> None:
        super().__init__()
        self.paths, self.extent, self.harmonics = paths, extent, Harmonics(dtype)
        self.polynomial: Any = None

    def forward(self, features: Tensor, edges: Edges, table: Tensor) -> Tensor:
        classes, offsets, senders, vectors = edges
        if self.polynomial is None:
            self.polynomial = self._polynomial(features)
        rows, shares = spline_terms(vectors.norm(dim=1), classes, table.shape[2], self.extent)
        weights = (table.flatten(1, 2).transpose(0, 1).flatten(1)[rows] * shares).sum(1)
        (sums,) = self.polynomial(
            [weights, features.flatten(1), torch.cat(self.harmonics(vectors), dim=1)],
            input_indices={1: senders.long()},
            output_shapes={0: features.new_empty(len(offsets) - 1, 1)},
            output_indices={0: receivers_of(offsets, len(senders))},
        )
        return sums.unflatten(1, (-1, features.shape[2]))

    def _polynomial(self, features: Tensor) -> nn.Module:
        _, components, channels = features.shape
        product = cue.SegmentedTensorProduct.from_subscripts("u,u,,u")
        product.add_segments(0, [(channels,)] * len(self.paths))
        product.add_segments(1, [(channels,)] * components)
        product.add_segments(2, [()] * 16)
        for index, (l1, l2, l3, start, *_) in enumerate(self.paths):
            outputs = [product.add_segment(3, (channels,)) for _ in range(2 * l3 + 1)]
            values = coupling(l1, l2, l3)
            for i, j, k in (values.abs() > 1e-12).nonzero().tolist():
                product.add_path(
                    index, start + i, l2 * l2 + j, outputs[k], c=values[i, j, k].item()
                )
        return cuet.SegmentedPolynomial(
            cue.SegmentedPolynomial.eval_last_operand(product),
            method="uniform_1d" if features.is_cuda else "naive",
            math_dtype=features.dtype,
        ).to(features.device)
