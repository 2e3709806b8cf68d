"""Make the networks that a module's functions read count as its own.

In `lambda t, x: network(x) - x`, torch does not see the network, and would leave it untrained and unsaved. The search
for such networks is made anew whenever torch asks for the module's parts. So building a model costs nothing more, and a
module that holds both a model and its network never becomes a part of that model.
"""

from collections.abc import Iterator
from typing import Any

from torch import nn

from torchbffg.errors import InputError
from torchbffg.support._private import own_modules, set_parameter_table
from torchbffg.support._reach import Reach

_NAME = "reached"


class _Fixed(dict[str, nn.Parameter]):
    def __setitem__(self, name: str, value: nn.Parameter) -> None:
        raise InputError(
            "A function of the model reads an nn.Parameter from a variable, where torch cannot replace it. "
            "Make that function a module which holds the parameter."
        )


class Adopting(nn.Module):
    """A module with one more child, `reached`: the networks and the parameters that only its functions hold."""

    @property
    def reached(self) -> nn.Module:
        reach, holder = Reach(), nn.Module()
        reach.add(self, "the model")
        parts = {id(x): (x, own_modules(x)) for node in reach.nodes.values() if isinstance(x := node.value, nn.Module)}
        # What lies in this module, or in one that holds it, is trained and saved already.
        taken = {id(part) for _, own in parts.values() if any(x is self for x in own) for part in own}
        inner = {id(part) for _, own in parts.values() for part in own[1:]}
        held = {id(x) for module, _ in parts.values() for x in module.parameters(recurse=False)}
        for key, (module, own) in parts.items():
            if key not in taken | inner and any(list(part.parameters(recurse=False)) for part in own):
                holder.add_module(f"module{len(list(holder.children()))}", module)
        loose = [x for _, x in reach.arrays.values() if isinstance(x, nn.Parameter) and id(x) not in held]
        set_parameter_table(holder, _Fixed({f"parameter{number}": x for number, x in enumerate(loose)}))
        return holder

    def _adopted(self) -> list[nn.Module]:
        holder = self.reached
        return [holder] if [*holder.children(), *holder.parameters(recurse=False)] else []

    def named_children(self) -> Iterator[tuple[str, nn.Module]]:
        yield from super().named_children()
        yield from ((_NAME, holder) for holder in self._adopted())

    def named_modules(
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        memo = set() if memo is None else memo
        is_new = self not in memo
        yield from super().named_modules(memo, prefix, remove_duplicate)
        for holder in self._adopted() if is_new else ():
            yield from holder.named_modules(memo, f"{prefix}.{_NAME}" if prefix else _NAME, remove_duplicate)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for holder in self._adopted():
            holder.state_dict(destination=destination, prefix=f"{prefix}{_NAME}.", keep_vars=keep_vars)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A state that has none of them leaves them as they are. Earlier releases saved none."""
        start, (_, _, missing, unexpected, _) = f"{prefix}{_NAME}.", rest
        if own := {key.removeprefix(start): state.pop(key) for key in list(state) if key.startswith(start)}:
            for keys, found in zip((missing, unexpected), self.reached.load_state_dict(own, strict=False)):
                keys += [start + key for key in found]
        super()._load_from_state_dict(state, prefix, *rest)
