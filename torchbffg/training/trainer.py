"""One step of training, the choice of its objective, and the score on a validation set."""

import copy
import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Batch, Data

from torchbffg.distributions.bound import NoBound
from torchbffg.distributions.laws import GuidedPath, process_behind
from torchbffg.errors import InputError, NumericalError, require
from torchbffg.guides.clouds import FEW_PATHS
from torchbffg.guides.references import References, count_points
from torchbffg.kernels.roots.law import parameters_behind
from torchbffg.support import _random
from torchbffg.sweeps.auxiliary import as_decoder
from torchbffg.sweeps.filtered import Guide
from torchbffg.training.batches import Batches, default_size, sample_of
from torchbffg.training.history import History
from torchbffg.training.ranks import Ranks

MakeOptimiser = Callable[[Iterable[Tensor]], torch.optim.Optimizer]
_PATHS = 8  # for each graph, in a step with weighted paths
_TERMS = 2**13  # a huge graph is scored at so many of its steps, and so many of its observations
_WARM_UP = 10  # steps over which the learning rate rises, while the optimiser learns the size of the gradients
_SHORT_RUN = 400  # beyond so many steps the rate falls as their square root, as a long run gains from less noise
# A decoder first learns alone for so many steps. Otherwise the drift learns the mean of the data, and carries the
# states far from the root's law.
_HEAD_START = 40
_CLIP = 2.0  # a gradient is cut to so many times the recent norm, so that one ill-fitted guide does little harm
ENOUGH_STEPS = 50  # fewer cannot repay a change of objective


class Trainer:
    """Holds all that changes during training. `state_dict` and `load_state_dict` are as those of a module."""

    def __init__(
        self,
        module: nn.Module,
        graphs: Sequence[Data],
        batch_size: int | None,
        make: MakeOptimiser,
        objective: str,
        ranks: Ranks,
    ) -> None:
        self.module, self.ranks = module, ranks
        with torch.enable_grad():
            process = process_behind(self._guided(sample_of(graphs, ranks.device)))
        # The smoother's bound draws no guided path, so it would never call a user's own guide or layer.
        is_steered = isinstance(process.parts.guide, Guide) or process.parts.forward_layer is not None
        self.objective = "paths" if is_steered and objective == "auto" else objective
        self.references, self.history = References(), History(paths_from=0 if self.objective == "paths" else None)
        self.batch_size = batch_size or default_size(count_points(process) / process.plan.index.graphs, ranks.device)
        self.batches, own = Batches(graphs, self.batch_size, ranks), {id(x) for x in module.parameters()}
        # A module may build its model from networks that it does not hold.
        others = [x for x in parameters_behind(process.parts.snapshot.tensors) if id(x) not in own]
        self.learned = nn.ModuleDict({"module": module, "others": nn.ParameterList(others)})
        self.parameters = [x for x in self.learned.parameters() if x.requires_grad]
        require(self.parameters, "There is nothing to train: the module has no nn.Parameter that wants a gradient.")
        decoders = (own.rule for own in process.observations if as_decoder(own.rule, own.readings))
        decoding = {*parameters_behind([x for rule in decoders for own in rule.recordings for x in own.sources])}
        self._waiting = [x for x in self.parameters if x not in decoding] if decoding else []
        ranks.broadcast([*self.learned.parameters(), *self.learned.buffers()])
        self.optimiser = make(self.parameters)
        self._rates = [float(group["lr"]) for group in self.optimiser.param_groups]
        self._norm, self._order, self._best = math.inf, list[int](), dict[str, Any]()

    def _guided(self, batch: Batch) -> GuidedPath:
        guided = self.module(batch)
        if not isinstance(guided, GuidedPath):
            raise InputError(f"The module must return model(batch), a GuidedPath, and not a {type(guided).__name__}.")
        return guided

    def _bound(self, batch: Batch, with_paths: bool) -> Tensor:
        guided = self._guided(batch)
        if with_paths or guided.exact:
            return guided.importance_weighted_bound(_PATHS, references=self.references)
        return guided.smoother_bound(self.references, terms=_TERMS).value

    def _gradient(self, batch: Batch) -> float:
        history = self.history
        try:
            bound = self._bound(batch, history.paths_from is not None).mean()
        except NoBound:
            if self.objective == "smoother":
                raise
            history.paths_from = len(history.bound)
            return self._gradient(batch)
        except NumericalError:
            if len(history.bound) + 1 >= len(self.batches) and math.isnan(history.recent(len(history.bound))):
                raise  # no batch has ever had a bound
            return math.nan
        require(bound.requires_grad, "There is nothing to train: the bound does not depend on any parameter.")
        (-bound).backward()
        return bound.item()

    def step(self, progress: float) -> None:
        """Take a step, this far of the way through the run. It is skipped unless all is finite on every rank."""
        self._order = self._order or torch.randperm(len(self.batches), device="cpu").tolist()
        self.learned.zero_grad()
        with torch.enable_grad():
            (bound,) = self.ranks.mean(self._gradient(self.batches[self._order.pop()]))
        self.ranks.average_gradients(self.parameters)
        norm, done = float(nn.utils.clip_grad_norm_(self.parameters, _CLIP * self._norm)), len(self.history.bound)
        is_finite = math.isfinite(bound + norm)
        self.history.bound.append(bound if is_finite else math.nan)
        if is_finite and norm:
            self._norm = norm if self._norm == math.inf else 0.9 * self._norm + 0.1 * min(norm, _CLIP * self._norm)
            share = min((done + 1) / _WARM_UP, 1, math.sqrt(_SHORT_RUN / (done + 1))) * (1 - progress)
            for group, rate in zip(self.optimiser.param_groups, self._rates):
                group["lr"] = share * rate
            for x in self._waiting if done < _HEAD_START and progress < _HEAD_START / _SHORT_RUN else ():
                x.grad = None
            self.optimiser.step()

    @torch.enable_grad()
    def _slope(self, batch: Batch, with_paths: bool) -> Tensor:
        slopes = torch.autograd.grad(self._bound(batch, with_paths).mean(), self.parameters, materialize_grads=True)
        return torch.cat([own.flatten().double() for own in slopes])

    def consider_paths(self, steps_left: Callable[[float], float]) -> None:
        """Move to weighted paths if the gradient of the smoother's bound is biased by more than the data's own noise.

        The gap between the two bounds would not tell. Training closes it, by leaving the parameters at which the paths
        have several modes. `steps_left` tells how many more steps there can be, if each takes so many seconds.
        """
        differences = []
        for number in (0, len(self.batches) - 1):  # the product of two differences estimates the squared bias
            batch, began = self.batches[number], time.monotonic()
            try:
                differences.append(self._slope(batch, True))
                if steps_left(time.monotonic() - began) < ENOUGH_STEPS:
                    return
                differences[-1] -= self._slope(batch, False)
            except (NoBound, NumericalError):
                return
        if differences[0] @ differences[1] > self._norm**2 / len(self.batches):
            self.history.paths_from, self._norm = len(self.history.bound), math.inf

    @torch.no_grad()
    def validate(self, batches: Batches) -> None:
        """Score with weighted paths under the careful guide, always on the same noise. Keep the state if it is best."""
        modes, total, count = [(own, own.training) for own in self.module.modules()], 0.0, 0
        self.module.eval()
        try:
            with _random.seeded(0):
                for number in range(len(batches)):
                    bounds = self._guided(batches[number]).importance_weighted_bound(FEW_PATHS)
                    total, count = (
                        total + float(bounds.nan_to_num(-math.inf, -math.inf, -math.inf).sum()),
                        count + bounds.numel(),
                    )
        except NumericalError:
            total, count = -math.inf, 1
        finally:
            for own, mode in modes:
                own.training = mode
        (total, graphs), history = self.ranks.mean(total, count), self.history
        if all(total / graphs >= score for _, score in history.validation):
            history.best, self._best = len(history.bound), copy.deepcopy(self.learned.state_dict())
        history.validation.append((len(history.bound), total / graphs))

    def finish(self) -> None:
        self.learned.zero_grad()
        if self._best:
            self.learned.load_state_dict(self._best)
        else:
            self.history.best = len(self.history.bound)

    def state_dict(self) -> dict[str, Any]:
        state = {name: getattr(self, name).state_dict() for name in ("learned", "optimiser", "references")}
        state |= {"history": dataclasses.asdict(self.history), "norm": self._norm, "order": self._order}
        return state | {"best": self._best, "random": list(_random.generator_states([self.ranks.device]).values())}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in ("learned", "optimiser", "references"):
            getattr(self, name).load_state_dict(state[name])
        self.history = History(**state["history"])
        self._norm, self._order, self._best = state["norm"], state["order"], state["best"]
        _random.restore(dict(zip(_random.generator_states([self.ranks.device]), state["random"])))
