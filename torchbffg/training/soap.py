"""The optimiser of `train`.

A step of training costs far more than its update, so an optimiser that needs fewer steps pays for itself.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

_MOST_ROTATED = 256  # the eigenvectors of a longer axis would cost more than a step of a small model
_REFRESH = 5  # steps between the searches for eigenvectors, which turn slowly
_FLOOR = 1e-4  # a direction whose gradients are this much smaller than the largest is mostly rounding
_ALONE = 4  # a parameter outside a layer, such as the logarithm of a scale, has farther to go than any one weight
_FAN_IN = 64  # a layer with more inputs sums more changes, so each of its weights takes a shorter step


def _layers(parameters: list[Tensor]) -> Iterator[list[Tensor]]:
    """Each weight together with the bias that follows it, and each other parameter alone."""
    waiting = parameters[::-1]
    while waiting:
        first = waiting.pop()
        after = waiting[-1] if waiting else first
        is_bias = first.dim() > 1 and after.shape == first.shape[:1] and after.device == first.device
        yield [first, waiting.pop()] if is_bias else [first]


def _rotated(matrix: Tensor, bases: list[Tensor | None], back: bool = False) -> Tensor:
    left, right = bases
    matrix = matrix if left is None else (left if back else left.T) @ matrix
    return matrix if right is None else matrix @ (right.T if back else right)


class Soap(torch.optim.Optimizer):
    """Adam in the eigenbasis of each layer's gradients, after Vyas and others (2024). `train` uses it.

    The inputs of a small network are strongly correlated, and so are its outputs. Turning to their principal axes lets
    it learn in several times fewer steps. A parameter that is not a matrix gets Adam's own update, at four times the
    rate.

    Args:
        params: the parameters or their groups, as for any optimiser.
        lr: the learning rate. That of a layer with more than 64 inputs is lowered by the square root of their number.
        betas: the decay of the mean of the gradients, and that of their squares.

    Example:
        >>> optimiser = Soap(torch.nn.Linear(2, 2).parameters(), lr=0.02)
    """

    def __init__(self, params: Iterable[Any], lr: float = 0.02, betas: tuple[float, float] = (0.9, 0.95)) -> None:
        super().__init__(params, {"lr": lr, "betas": betas})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. The `closure`, if there is one, computes the loss and its gradient first."""
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for layer in _layers([x for x in group["params"] if x.numel()]):
                if all(x.grad is None for x in layer):
                    continue
                rows = len(layer[0]) if layer[0].dim() > 1 else layer[0].numel()
                pieces = [(torch.zeros_like(x) if x.grad is None else x.grad).reshape(rows, -1) for x in layer]
                gradient = torch.cat(pieces, 1)
                move = self._direction(gradient, self.state[layer[0]], *group["betas"])
                rate = group["lr"] * (min(1.0, _FAN_IN / pieces[0].shape[1]) ** 0.5 if layer[0].dim() > 1 else _ALONE)
                for x, own in zip(layer, move.split([piece.shape[1] for piece in pieces], 1)):
                    x.sub_(own.reshape(x.shape), alpha=rate)
        return loss

    @staticmethod
    def _direction(gradient: Tensor, state: dict[str, Any], decay: float, slow_decay: float) -> Tensor:
        if not state:
            is_matrix = gradient.shape[1] > 1 and gradient.element_size() >= 4
            grams = [gradient.new_zeros(n, n) if is_matrix and n <= _MOST_ROTATED else None for n in gradient.shape]
            state.update(count=0, mean=0 * gradient, square=0 * gradient, grams=grams, bases=[None, None])
        for side, (gram, rows) in enumerate(zip(state["grams"], (gradient, gradient.T))):
            if gram is None:
                continue
            gram.addmm_(rows, rows.T, beta=slow_decay)
            if not state["count"] % _REFRESH:
                ridge = _FLOOR**2 * torch.eye(len(gram), dtype=torch.float64, device=gram.device)
                basis = torch.linalg.eigh((gram.double() / gram.trace()).nan_to_num(0, 0, 0) + ridge)[1].to(gram)
                if (old := state["bases"][side]) is not None:  # the mean squares follow their directions
                    shares = (old.T @ basis).square()
                    state["square"] = state["square"] @ shares if side else shares.T @ state["square"]
                state["bases"][side] = basis
        state["count"] += 1
        mean, bases, count = state["mean"].lerp_(gradient, 1 - decay), state["bases"], state["count"]
        spread = (
            state["square"].lerp_(_rotated(gradient, bases).square(), 1 - slow_decay) / (1 - slow_decay**count)
        ).sqrt()
        spread = spread + (_FLOOR * spread.amax() if gradient.shape[1] > 1 else 0) + torch.finfo(spread.dtype).tiny
        return _rotated(_rotated(mean, bases) / (spread * (1 - decay**count)), bases, back=True)
