"""The numbers that the choice of a guide depends on. None of them can change an answer, but only its error."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Errors are standard errors of the log-likelihood, in nats. Work is counted in the random numbers that are drawn.

    Attributes:
        good_error: a first guide with less error, from the default particles, is kept. It moves a likelihood ratio by
            a tenth, which no test or interval notices.
        good_edge: it is also kept if each edge adds less relative variance than this to a weight. No guide does much
            better, so the error of a large graph is left to more particles.
        aimed_error: the same bound for any later guide, and the error that more particles aim at.
        understated: a small run misses rare, heavy weights, and its variance is about this many times too low.
        budget: the work that further particles may take, which is a few seconds of native code.
        check_budget: the work of a second opinion, which costs little beside the Python around it.
        most_particles: more than these no longer fit in the cache.
        torch_cost: how many times slower than native code torch draws a normal number, and a count.
        blind_cost: the cost of an unguided particle, as a share of a guided one's.
        missed: the share of a vertex's posterior that a guide may leave out, or that may press on a lattice's border.
        lost: what lies this many nats below an estimate has less than a hundredth of its mass.
        diffuse: no lattice can resolve the typical move along an edge if it must span this many such moves.
        discounts: those that the discounted guide tries after its first.
        quick_steps: on a graph of up to this many steps, a plain draw can afford to look for a better guide.
    """

    good_error: float = 0.1
    good_edge: float = 0.1
    aimed_error: float = 0.2
    understated: float = 2.0
    budget: int = 10**8
    check_budget: int = 2**20
    most_particles: int = 2**15
    torch_cost: tuple[int, int] = (10, 50)
    blind_cost: float = 0.6
    missed: float = 0.02
    lost: float = 5.0
    diffuse: float = 50.0
    discounts: tuple[float, float] = (0.4, 0.92)
    quick_steps: int = 2048


SETTINGS = Settings()
