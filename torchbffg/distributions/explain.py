"""Say in words how a model runs on a graph, why, and what would make it faster."""

from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES
from torchbffg.engines.choice import EngineReport
from torchbffg.guides import kinds
from torchbffg.guides.kinds import GuideReport
from torchbffg.planning import placement
from torchbffg.planning.strategy import GUARDS, Algorithm, Obstacle
from torchbffg.sweeps.filtered import Filtered

_SWEEPS = {
    "Backward filter": ([Algorithm.NATIVE_FILTER, Algorithm.PARALLEL_FILTER], "level by level"),
    "Forward sweep": ([Algorithm.NATIVE_DRAW, Algorithm.SHOOTING], "level by level"),
    "Particles": ([Algorithm.NATIVE_PARTICLES], "vertex by vertex"),
}


def _placement(filtered: Filtered) -> list[str]:
    """What runs on the device, and what on the CPU in its place."""
    plan = filtered.plan
    moved = sorted({name for engine in plan.engines for name in engine.moved})
    kernels = sorted({name for engine in plan.engines for name in engine.programs.values()} - set(moved))
    lines = [f"Device: {plan.like.device}."]
    if kernels:
        lines.append(f"  These ran as kernels, and agreed with the portable engine at first use: {', '.join(kernels)}.")
    if moved:
        lines.append(f"  These ran on the CPU, as they have too little to do at once: {', '.join(moved)}.")
    if reason := placement.likelihood_stays(filtered.process, DEFAULT_PARTICLES):
        return [*lines, f"  log_likelihood() runs there, because {reason}."]
    if placement.on_cpu(filtered.process) is None:
        return [*lines, "  log_likelihood() would be faster on the CPU, but a function of the model cannot be moved."]
    return [
        *lines,
        '  log_likelihood() runs on the CPU, which is faster for so few particles. engine="fused" stops that.',
    ]


def _own_layers(filtered: Filtered) -> list[str]:
    """What the user's own layers cost."""
    parts, lines = filtered.process.parts, list[str]()
    costs = (
        (parts.backward_layer, "after that filter", "The model counts as not exact, and its particles run in torch."),
        (parts.forward_layer, "in place of that sweep", "Particle filters and samplers draw without it."),
    )
    for layer, when, more in costs:
        if layer is not None:
            calls = len(filtered.plan.layout.levels.blocks) - 1
            lines.append(f"Your {type(layer).__name__} propagates {calls:,} times {when}, each time in Python. {more}")
    return lines


def explanation(filtered: Filtered, engine: EngineReport, guide: GuideReport, proposal: Filtered) -> str:
    plan, layout, cures = filtered.plan, filtered.plan.layout, dict[str, None]()
    lines = [
        f"Graph: {plan.index.size:,} vertices and {layout.size - plan.index.size:,} hidden ones, at most "
        f"{layout.depth:,} deep, with {plan.steps:,} steps of {len(layout.groups)} kind(s).",
        f"Engine: {engine}, because {engine.reason}.",
    ]
    steered = Obstacle(proposal.obstacle) if proposal.obstacle else None
    for title, (algorithms, otherwise) in _SWEEPS.items():
        obstacles = [plan.strategy.obstacles[own] or (None if "filter" in title else steered) for own in algorithms]
        taken = next((own.value for own, obstacle in zip(algorithms, obstacles) if not obstacle), otherwise)
        lines.append(f"{title}: {taken}{f', because {obstacles[0].reason}' if obstacles[0] else ''}.")
        cures |= {obstacles[0].cure: None} if obstacles[0] and obstacles[0].cure else {}
    lines += _own_layers(filtered)
    lines += [] if plan.like.is_cpu else _placement(filtered)
    lines.append(f"Guide: {guide}, because {guide.reason}.")
    for kind in () if plan.exact else kinds.GUIDES[2:]:
        lines += [f"  A {kind} guide is not possible: {reason}."] if (reason := kinds.obstacle(filtered, kind)) else []
    if plan.linearises and not proposal.guide.is_blind:
        cures["In a loop over parameters, Model.freeze saves fitting the guide again."] = None
    if plan.like.is_cpu:
        cures["For many calls on a small graph, torchbffg.compile removes the cost of Python."] = None
    return "\n".join([*lines, "Guards:", *(f"  {x}." for x in GUARDS), "To go faster:", *(f"  {x}" for x in cures)])
