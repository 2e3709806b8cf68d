"""The library's own guides, and the one that a model starts from."""

import dataclasses
from dataclasses import dataclass, field

from torchbffg.guides.lattice import filter_on_lattice, lattice_obstacle
from torchbffg.guides.logarithms import discount_obstacle, filter_discounted, seen_exactly
from torchbffg.guides.mixture import mix_guides, mixture_obstacle
from torchbffg.guides.scales import guides_with_scales
from torchbffg.kernels.base import Kernel
from torchbffg.messages import GaussianMessage
from torchbffg.messages.product import simple_parts
from torchbffg.planning.process import Paths, Process
from torchbffg.planning.strategy import Algorithm
from torchbffg.sweeps.auxiliary import AuxiliaryFamily
from torchbffg.sweeps.filtered import LINEARISED, Filtered, Guide
from torchbffg.sweeps.filtering.backward import filter_backward, unconditioned

# Checkpoints store a guide by its position here, so add new ones at the end.
GUIDES = ("auto", "linearised", "lattice", "mixture", "bootstrap", "discounted")


class GuideReport(str):
    """The name of a guide, such as "linearised" or "lattice", with the `reason` for it."""

    reason: str

    def __repr__(self) -> str:
        return f"{self!s} ({self.reason})"

    @staticmethod
    def of(kind: str, reason: str) -> "GuideReport":
        report = GuideReport(kind)
        report.reason = reason
        return report


@dataclass(frozen=True, eq=False)
class FittedGaussian(Guide):
    """The Gaussian guide about a `cloud` of paths. With a `discount`, it is in the logarithms of what is positive."""

    cloud: Paths | None
    discount: float | None = None
    is_native = True

    def __post_init__(self) -> None:
        is_plain = self.discount is None
        vars(self).update(has_density=is_plain, is_myopic=not is_plain)

    @property
    def name(self) -> str:
        return "linearised" if self.discount is None else "discounted"

    def steer(self, first: Filtered) -> Filtered:
        process, form = first.process, first.auxiliary.form
        if self.cloud is None:
            return first
        if self.discount is None:
            family = AuxiliaryFamily(process, form._replace(guided=True, discount=None))
            filtered = filter_backward(family.about(self.cloud))
        else:
            filtered = filter_discounted(process, self.cloud, self.discount, form.logarithms)
        return dataclasses.replace(filtered, guide=self, replaced=first.linearised)


@dataclass(frozen=True, eq=False)
class Lattice(Guide):
    cloud: Paths = field()  # the states that it is laid over
    fineness: int = 1  # a factor on the usual number of nodes along each axis
    name, has_density = "lattice", True

    def steer(self, first: Filtered) -> Filtered:
        return filter_on_lattice(first, self, self.cloud, self.fineness)


@dataclass(frozen=True, eq=False)
class Mixture(Guide):
    """Its components are linearised from the points of a `cloud`. With none, they are those of the observations."""

    cloud: Paths | None = None
    name = "mixture"

    def __post_init__(self) -> None:
        vars(self).update(has_density=self.cloud is not None, is_native=self.cloud is None)

    def steer(self, first: Filtered) -> Filtered:
        if self.cloud is not None:
            return mix_guides(first, self, self.cloud)
        return dataclasses.replace(first, guide=self, replaced=first, own_guides=guides_with_scales(first))


class _Bootstrap(Guide):
    name, is_native, has_density, is_myopic, is_blind = "bootstrap", True, True, True, True

    def steer(self, first: Filtered) -> Filtered:
        return dataclasses.replace(bootstrap(first.process), replaced=first.linearised)


BOOTSTRAP = _Bootstrap()


def bootstrap(process: Process) -> Filtered:
    """The process with no guide, so that the observations alone weigh its paths."""
    weighed = [(own, None) for own in process.observations]
    return dataclasses.replace(unconditioned(process), guide=BOOTSTRAP, weighed=weighed)


def as_numbers(guide: Guide) -> list[float]:
    """What a checkpoint holds of a guide, besides its cloud."""
    discount = getattr(guide, "discount", None)
    return [GUIDES.index(guide.name), getattr(guide, "fineness", 1), *([] if discount is None else [discount])]


def from_numbers(numbers: list[float], cloud: Paths | None) -> Guide:
    name = GUIDES[int(numbers[0])]
    if name == "lattice" and cloud is not None:
        return Lattice(cloud, int(numbers[1]))
    return {"bootstrap": BOOTSTRAP, "mixture": Mixture(cloud)}.get(name) or FittedGaussian(cloud, *numbers[2:])


def obstacle(first: Filtered, name: str) -> str | None:
    """Why the guide of this name cannot take the place of the model's `first`, or None."""
    if name == "bootstrap":
        parts = [part for part, _ in simple_parts(first.auxiliary.evidence) if isinstance(part, GaussianMessage)]
        pinned = any(part.exact_pins is not None and part.exact_pins.active.any() for part in parts)
        pinned |= first.plan.space.has_regimes and seen_exactly(first.process)
        pinned |= any(traits.exact_events for traits in first.plan.traits)
        return "an unguided path cannot hit an exact observation" if pinned else None
    if name not in ("lattice", "mixture"):
        return discount_obstacle(first.process) if name == "discounted" else None
    if first.guide is not LINEARISED:
        return "it builds on the linearised guide. Ask for it by name"
    if first.process.parts.engine == "fused":
        return 'it runs in torch, and engine="fused" was asked for'
    return (lattice_obstacle if name == "lattice" else mixture_obstacle)(first)


def is_free_to_filter(filtered: Filtered) -> bool:
    """Whether a bootstrap filter may take the place of this guide, and would run as native code."""
    allowed = filtered.process.parts.guide == "auto" and not obstacle(filtered, "bootstrap")
    return allowed and filtered.plan.strategy.allows(Algorithm.NATIVE_PARTICLES)


def first_guide(process: Process) -> str:
    """The name of the guide that a model starts from: "linearised", unless another was asked for or suits it."""
    asked = process.parts.guide
    asked = asked.builds_on if isinstance(asked, Guide) else str(asked)
    if asked != "auto" or process.plan.exact:
        return asked if asked in ("bootstrap", "discounted") and not process.plan.exact else "linearised"
    if any(own.blind for own in process.plan.traits):
        return "bootstrap"
    return "discounted" if has_counts(process) and discount_obstacle(process) is None else "linearised"


def has_counts(process: Process) -> bool:
    """Whether the model draws or accumulates counts, as epidemic models do, and has no guide of the user's own."""
    return any(own.counts for own in process.plan.traits) and not guided_by_hand(process)


def guided_by_hand(process: Process) -> bool:
    """Whether the user gave some kernel an auxiliary, a learned guide or rules of their own."""
    kernels = [
        kernel for kernel in (*process.parts.transitions.values(), *process.parts.observations.values()) if kernel
    ]
    return any(part._guided_by_hand() for kernel in kernels for part in kernel.modules() if isinstance(part, Kernel))
