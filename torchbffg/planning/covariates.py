"""The covariates of a graph, as the kernels read them."""

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.errors import require
from torchbffg.graph.index import GraphIndex
from torchbffg.kernels.setting import Setting
from torchbffg.planning.plan import Plan
from torchbffg.support._decisions import holds
from torchbffg.support._transfers import upload


def covariates_of(graph: Data, index: GraphIndex, like: Tensor) -> list[Tensor | None]:
    """The graph's `edge_attr` and its `x`, each followed by its `graph_attr`."""
    shared = graph.get("graph_attr")
    both: list[Tensor | None] = []
    for name, owners in (("edge_attr", index.schedule.children), ("x", index.vertices_of_type(None))):
        own, found = graph.get(name), []
        if isinstance(own, Tensor):
            require(
                own.shape[:1] == (len(owners),), f"{name} must have {len(owners)} rows, not shape {list(own.shape)}."
            )
            found.append(own.reshape(len(owners), own.shape[1:].numel()))
        if isinstance(shared, Tensor):
            require(
                shared.numel() % index.graphs == 0, f"graph_attr must have a row for each of {index.graphs} graphs."
            )
            found.append(shared.reshape(index.graphs, -1)[index.tensor(index.graph_ids[owners])])
        both.append(torch.cat([x.to(like) for x in found], -1) if found else None)
    return both


def filled(covariates: Tensor) -> Tensor:
    """A vertex that is not seen may lack its covariates. It gets some at which a function of them is defined."""
    gaps = covariates.isnan().any(1, keepdim=True)
    return torch.where(gaps, covariates.index_select(0, gaps.to(torch.uint8).argmin(0)).nan_to_num(0), covariates)


def with_graphs(covariates: Tensor | None, vertices: np.ndarray | slice, plan: Plan) -> Tensor:
    graphs = plan.index.tensor(plan.index.graph_ids[vertices, None], plan.like.dtype)
    return graphs if covariates is None else torch.cat([covariates, graphs], -1)


def reading(setting: Setting, covariates: Tensor | None, rows: np.ndarray) -> Setting:
    """The setting of a kernel that may read the covariates at `rows` [rows, parents]."""
    if covariates is None:
        return setting._replace(covariates=0) if setting.covariates else setting
    fault, own = "", covariates[upload(torch.tensor(rows, device="cpu"), covariates.device)]
    if not holds("covariates given", own == own):
        fault = "A covariate is NaN, or some graphs of the batch lack it. Give this kernel's every row its values."
    elif rows.shape[1] > 1 and not holds("covariates alike", own == own[:, :1]):
        fault = "The edges into one vertex differ in their covariates, but one kernel takes all its parents."
    return setting._replace(covariates=covariates.shape[-1], covariate_fault=fault)
