"""Perceval's jobs on our engine. This needs the ``perceval`` extra.

`Computer` and `Processor` take the place of Perceval's own. The two backends go into those of
Perceval instead. Importing this module wraps some of Perceval's methods, which `_hooks` lists.
Its own backends run as before.
"""

try:
    import perceval as pcvl  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "perceval":
        raise
    raise ImportError(
        "The Perceval backends need Perceval: pip install 'obmps_plugin[perceval]'"
    ) from error

from ._backends import SamplingBackend, StrongBackend
from ._computers import Computer, Processor, from_processor
from ._hooks import install

__all__ = ["Computer", "Processor", "SamplingBackend", "StrongBackend", "from_processor"]

install(StrongBackend, SamplingBackend)
