"""The parts of a `Parallel` that is observed part by part are independent models. These are views of them."""

from dataclasses import replace
from typing import cast

from torchbffg.kernels.compositions.product import ProductAuxiliary, ProductObservation, ProductRule
from torchbffg.messages import ProductMessage
from torchbffg.support import _records
from torchbffg.sweeps.filtered import Filtered


def parts_of(filtered: Filtered) -> list[Filtered]:
    """The filter of each independent part of the state, without its guides. Empty if the state does not split."""
    auxiliary, process, (observed, *others) = filtered.auxiliary, filtered.process, filtered.process.observations
    products = _records.all_are(ProductAuxiliary, [auxiliary.root, *auxiliary.edges])
    if others or not products or not isinstance(observed.rule, ProductObservation):
        return []
    found, typical = [], process.typical.split(filtered.plan.space.sizes)
    for i, (rule, readings) in enumerate(zip(observed.rule.rules, observed.rule.columns(observed.readings))):
        root, *rules = (cast(ProductRule, own).rules[i] for own in (process.root, *process.rules))
        exact = all(own.traits.exact for own in (root, *rules)) and rule.traits.exact and filtered.plan.layout.is_forest
        plan = replace(
            filtered.plan, space=filtered.plan.space.parts[i], traits=tuple(own.traits for own in rules), exact=exact
        )
        observations = [observed._replace(rule=rule, readings=readings)]
        own = replace(process, plan=plan, typical=typical[i], root=root, rules=rules, observations=observations)
        start, *edges = (product.auxiliaries[i] for product in products)
        centred, likelihood = (cast(ProductMessage, g).parts[i] for g in (filtered.centred, *auxiliary.likelihoods))
        part = replace(auxiliary, process=own, root=start, edges=edges, likelihoods=[likelihood])
        found.append(replace(filtered, auxiliary=part, centred=centred))
    return found


def independent_parts(filtered: Filtered) -> list[Filtered]:
    """The filters of the smallest independent parts of the state, or just this filter if it has none."""
    return [inner for part in parts_of(filtered) for inner in independent_parts(part)] or [filtered]
