"""The law of a root."""

from functools import partial

from torchbffg.migrations.pickles import stored_class

__getattr__ = partial(stored_class, "kernels.roots")  # the pickles of 0.1.0 name a module that had this name
