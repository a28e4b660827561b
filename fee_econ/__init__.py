"""What service fee should a platform charge?

The public names are listed in ``__init__.pyi``. They load on first use, so importing the package
loads neither torch nor matplotlib.
"""

import sys

import lazy_loader

from fee_econ.moved import Forwarder

__version__ = "0.1.0"

sys.meta_path.append(Forwarder())
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
